/* The cases at one state. Each is h, its gap, its rate as a row (a, q), and such a row for its
 * slope in each disturbance in which it is affine. The other disturbances are searched. */
typedef struct {
    void (*rates)(const double *, double *);
    const double *x;
    double cases[MOST_CASES * WIDTH];
} Rows;

/* One case at one input: at is 1, and then the input less the resting one. */
typedef struct {
    const Rows *rows;
    int index;
    double at[SPACE];
} Probe;

/* Fills in the cases, with the searched disturbances at d. */
static void evaluate(const Rows *rows, const double *d, double *cases)
{
    double arguments[STATES + SEARCHED + 1];
    copy(STATES, rows->x, arguments);
    copy(SEARCHED, d, arguments + STATES);
    for (int k = 0; k < SEARCHED_BALLS; k++) {
        const double *ball = SEARCHED_SPHERES + 3 * k;
        into_ball((int)(ball[1] - ball[0]), ball[2], arguments + STATES + (int)ball[0]);
    }
    rows->rates(arguments, cases);
}

/* The row under the worst of the disturbances in which it is affine. */
static void support(const double *rows, const double *at, double *row)
{
    const double *slope = rows + SPACE;
    copy(SPACE, rows, row);
    for (int group = 0; group < GROUPS; group++) {
        const int dimension = (int)DIMENSIONS[group];
        double length = 0.0;
        for (int k = 0; k < dimension; k++) {
            length = hypot(length, inner(SPACE, slope + k * SPACE, at));
        }
        for (int k = 0; k < dimension; k++, slope += SPACE) {
            along(SPACE, row, length != 0 ? inner(SPACE, slope, at) / length : 0.0, slope, row);
        }
    }
}

static double score(const Probe *probe, const double *d, double *row)
{
    double cases[MOST_CASES * WIDTH];
    evaluate(probe->rows, d, cases);
    support(cases + probe->index * WIDTH + 2, probe->at, row);
    const double rate = inner(SPACE, row, probe->at);
    return isnan(rate) ? -HUGE_VAL : rate;
}

static double score_at(const Probe *probe, const double *d, int k, double value)
{
    double moved[SEARCHED + 1] = {0}, row[SPACE];
    copy(SEARCHED, d, moved);
    moved[k] = value;
    return score(probe, moved, row);
}

/* Moves d[k] to a higher point between the ends, if the score rises to one side. */
static double golden_section(const Probe *probe, double *d, int k, const double *ends,
                             double height)
{
    for (int side = 0; side < 2; side++) {
        double from = d[k], to = ends[side];
        if (from == to) continue;
        const double nudged = score_at(probe, d, k, from + 1e-6 * (to - from));
        if (!(nudged > height + 1e-15 * fabs(height))) continue;
        double best = from + GOLDEN * (to - from), highest = score_at(probe, d, k, best);
        for (int turn = 0; turn < 40; turn++) {
            const double trial = to + GOLDEN * (from - to), value = score_at(probe, d, k, trial);
            if (value >= highest) {
                to = best, best = trial, highest = value;
            } else {
                from = to, to = trial;
            }
        }
        if (highest > height) {
            d[k] = best;
            return highest;
        }
    }
    return height;
}

/* Moves d uphill, along one axis at a time and by at most a step of the grid. */
static double climb(const Probe *probe, double *d, double height)
{
    for (int sweep = 0; sweep < (SEARCHED > 1 ? 20 : 1); sweep++) {
        const double before = height;
        for (int k = 0; k < SEARCHED; k++) {
            const double lo = SEARCHED_LOWER[k], hi = SEARCHED_UPPER[k];
            const double step = (hi - lo) / (COUNTS[k] - 1);
            const double ends[2] = {greater(d[k] - step, lo), lesser(d[k] + step, hi)};
            height = golden_section(probe, d, k, ends, height);
        }
        if (!(height > before)) break;
    }
    return height;
}

static void grid_point(int index, double *d)
{
    for (int k = 0; k < SEARCHED; k++) {
        const int count = (int)COUNTS[k], place = index % count;
        const double lo = SEARCHED_LOWER[k], hi = SEARCHED_UPPER[k];
        d[k] = place == count - 1 ? hi : lo + (hi - lo) * place / (count - 1);
        index /= count;
    }
}

static void centre(double *d)
{
    for (int k = 0; k < SEARCHED; k++) d[k] = (SEARCHED_LOWER[k] + SEARCHED_UPPER[k]) / 2;
}

/* Climbs from every peak of the grid, and gives the highest point that it finds. */
static void search(const Probe *probe, double *best)
{
    double scores[GRID], d[SEARCHED + 1] = {0}, row[SPACE], highest = -HUGE_VAL;
    for (int index = 0; index < GRID; index++) {
        grid_point(index, d);
        scores[index] = score(probe, d, row);
    }
    centre(best);
    for (int index = 0; index < GRID; index++) {
        int peak = scores[index] > -HUGE_VAL;
        for (int k = 0, stride = 1; k < SEARCHED && peak; stride *= (int)COUNTS[k++]) {
            const int count = (int)COUNTS[k], place = index / stride % count;
            peak = (place == 0 || scores[index] > scores[index - stride])
                && (place == count - 1 || scores[index] >= scores[index + stride]);
        }
        if (!peak) continue;
        grid_point(index, d);
        const double height = climb(probe, d, scores[index]);
        if (height > highest) highest = height, copy(SEARCHED, d, best);
    }
}

/* The row of a case that is largest at the input REST + v. */
static void worst(const Rows *rows, int index, const double *v, double *row)
{
    Probe probe = {rows, index, {1.0}};
    double d[SEARCHED + 1] = {0};
    copy(INPUTS, v, probe.at + 1);
    if (SEARCHED == 0) {
        support(rows->cases + index * WIDTH + 2, probe.at, row);
    } else {
        search(&probe, d);
        score(&probe, d, row);
    }
}
