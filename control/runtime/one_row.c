/* The admissible input nearest to the wanted one. */
static void admit(const double *x, const double *wanted, double *u)
{
    (void)x;
    nearest(wanted, 0.0, REST, u);
}

static int steerable(double a, const double *q)
{
    const double norm = norm_of(INPUTS, q);
    return isfinite(a) && isfinite(norm) && norm > 0;
}

/* The admissible input nearest to the nominal one with dot(h) <= rate (1 - h). */
static void protect(const double *x, const double *nominal, double rate, double *u)
{
    double out[WIDTH + 1] = {0};
    const double *q = out + 3;
    barrier_rates(x, out);
    const double allowed = rate * (1 - out[0]), bound = allowed - out[2] + inner(INPUTS, q, REST);
    const double size = INPUT_SIZE + norm_of(INPUTS, nominal);
    if (steerable(bound, q)) {
        least_change(nominal, q, bound, allowed > 0 ? size * size / FUTILE / allowed : HUGE_VAL, u);
    } else {
        admit(x, nominal, u);
    }
}

/* An input that makes W fall: near a preferred one, if there is one, which need not beat pace. */
static void steer(const double *x, const double *preferred, double pace, double *u)
{
    double out[WIDTH + 1] = {0}, v[ROOM] = {0};
    const double *q = out + 3;
    patched_rates(x, out);
    if (!steerable(out[2], q)) {
        copy(INPUTS, REST, u);
        if (preferred) admit(x, preferred, u);
        return;
    }
    $law(out[2], q, u);
    along(INPUTS, u, -1.0, REST, v);
    const double fall = -out[2] - inner(INPUTS, q, v);
    if (preferred && fall > 0) {
        const double bound = -lesser(KEPT * fall, pace) - out[2] + inner(INPUTS, q, REST);
        least_change(preferred, q, bound, HUGE_VAL, u);
    }
}
