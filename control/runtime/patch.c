/* A weighted sum in which a term of weight 0 may be undefined. */
static double blend(double first_weight, double first, double second_weight, double second)
{
    return (first_weight != 0 ? first_weight * first : 0.0)
        + (second_weight != 0 ? second_weight * second : 0.0);
}

/* The bump b of W = (1 - b) v + b h, and the c of grad W = (1 - b) grad v + c grad h. */
static double patch(double h, double v, double *c)
{
    const double t = lesser(greater((1 - h) / BAND, 0.0), 1 - 1 / 9007199254740992.0);
    const double gap = (1 - t) * (1 + t);
    const double b = exp(-(t / BAND) * (t / BAND) / gap);
    *c = b + blend(2 * b * t / gap / gap / BAND / BAND / BAND, h - v, 0.0, 0.0);
    return b;
}

/* The rates of GAIN W, laid out as those of the barriers are. */
static void patched_rates(const double *x, double *cases)
{
    const int length = WIDTH - 2;
    double out[2 + LAW_CASES * (2 * WIDTH - 3)], c;
    lyapunov_rates(x, out);
    const double b = patch(out[0], out[1], &c);
    for (int i = 0; i < LAW_CASES; i++) {
        const double *of_h = out + 3 + i * (1 + 2 * length), *of_v = of_h + length;
        cases[i * WIDTH] = 0.0, cases[i * WIDTH + 1] = of_h[-1];
        for (int j = 0; j < length; j++) {
            cases[i * WIDTH + 2 + j] = GAIN * blend(1 - b, of_v[j], c, of_h[j]);
        }
    }
}

/* W, from h and alpha V. */
static double patched(double h, double v)
{
    double c;
    const double b = patch(h, v, &c);
    return blend(1 - b, v, b, h);
}
