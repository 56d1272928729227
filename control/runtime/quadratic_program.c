static int listed(int count, const int *list, int entry)
{
    for (int i = 0; i < count && i < 2 * SPACE; i++) {
        if (list[i] == entry) return 1;
    }
    return 0;
}

/* The planes that a projection holds to, with unit normals, and those that it has passed over. */
typedef struct {
    Active active;
    int held[2 * SPACE], passed[2 * SPACE], passing;
    double units[SPACE + 1][SPACE + 1], forces[SPACE + 1];
} Working;

static int most_violated(int n, int count, const double *planes, const Working *set,
                         const double *u)
{
    int found = -1;
    double farthest = 0.0;
    for (int i = 0; i < count; i++) {
        const double *plane = planes + i * (n + 1), excess = inner(n, plane, u) - plane[n];
        if (!(excess > 0) || listed(set->active.count, set->held, i)) continue;
        if (listed(set->passing, set->passed, i)) continue;
        const double length = norm_of(n, plane);
        if (excess > 1e-14 * magnitude(n, plane, u) && length > 0 && excess / length > farthest) {
            found = i, farthest = excess / length;
        }
    }
    return found;
}

/* Moves u on to a plane, and releases those whose multipliers reach 0 on the way. */
static void enter(int n, const double *plane, int entering, Working *set, double *u)
{
    const double length = norm_of(n, plane);
    double unit[SPACE + 1] = {0}, force = 0.0;
    for (int j = 0; j <= n; j++) unit[j] = plane[j] / length;
    for (int holding = set->active.count; holding >= 0 && holding <= SPACE; holding--) {
        double tangent[SPACE] = {0}, shares[SPACE] = {0};
        int leaving = -1;
        copy(n, unit, tangent);
        resolve(n, &set->active, tangent, shares);
        const double slope = holding < n ? inner(n, tangent, tangent) : 0.0;
        double step = slope > 0 ? (inner(n, unit, u) - unit[n]) / slope : HUGE_VAL;
        for (int i = 0; i < holding; i++) {
            if (shares[i] > 0 && set->forces[i] / shares[i] < step) {
                step = set->forces[i] / shares[i], leaving = i;
            }
        }
        if (!(step < HUGE_VAL)) break;
        along(n, u, -step, tangent, u);
        along(holding, set->forces, -step, shares, set->forces);
        force += step;
        if (leaving < 0) {
            set->held[holding] = entering, set->forces[holding] = force;
            copy(n + 1, unit, set->units[holding]);
            extend(n, &set->active, unit);
            return;
        }
        for (int i = leaving; i + 1 < holding; i++) {
            set->held[i] = set->held[i + 1], set->forces[i] = set->forces[i + 1];
            copy(n + 1, set->units[i + 1], set->units[i]);
        }
        set->active.count = leaving;
        for (int i = leaving; i + 1 < holding; i++) extend(n, &set->active, set->units[i]);
    }
    set->passed[set->passing++] = entering;
}

/* Moves u to the nearest point with normal.u <= offset, for planes that are each a normal and then
 * an offset. This is the dual method of Goldfarb and Idnani (1983). */
static void project(int n, int count, const double *planes, double *u)
{
    Working set = {{0, {{0}}, {{0}}}, {0}, {0}, 0, {{0}}, {0}};
    for (int turn = 0; turn < 4 * (count + n) && set.passing < 2 * n; turn++) {
        const int entering = most_violated(n, count, planes, &set, u);
        if (entering < 0) return;
        enter(n, planes + entering * (n + 1), entering, &set, u);
        /* A long step leaves rounding errors across the active planes, which this takes out. */
        for (int i = 0; i < set.active.count; i++) {
            const double error = set.units[i][n] - inner(n, set.units[i], u);
            along(n, u, error / set.active.triangle[i][i], set.active.basis[i], u);
        }
    }
}

typedef struct {
    const double *point, *planes, *ball;
    int count;
    double shrink[SPACE];
} Stretch;

/* The projection under a multiplier of one ball, and by what share it misses that ball. */
static double attempt_ball(void *task, double multiplier, double *u)
{
    Stretch *stretch = (Stretch *)task;
    const int start = (int)stretch->ball[0], stop = (int)stretch->ball[1];
    double scaled[CAPACITY * (SPACE + 1)];
    for (int j = start; j < stop; j++) stretch->shrink[j] = 1 / sqrt(1 + multiplier);
    for (int i = 0; i < CAPACITY * (SPACE + 1); i++) {
        const int j = i % (SPACE + 1);
        const double entry = i < stretch->count * (SPACE + 1) ? stretch->planes[i] : 0.0;
        scaled[i] = j < SPACE ? entry * stretch->shrink[j] : entry;
    }
    for (int j = 0; j < SPACE; j++) u[j] = stretch->point[j] * stretch->shrink[j];
    project(SPACE, stretch->count, scaled, u);
    for (int j = 0; j < SPACE; j++) u[j] *= stretch->shrink[j];
    const double excess = norm_of(stop - start, u + start) / stretch->ball[2] - 1;
    return fabs(excess) > 1e-14 ? excess : 0.0;
}

/* As project, and within the balls of the input set. Each is its start, its stop and its radius. */
static void project_within(const double *point, int count, const double *planes, double *u)
{
    Stretch stretch = {point, planes, SPHERES, count, {0}};
    for (int j = 0; j < SPACE; j++) stretch.shrink[j] = 1.0, u[j] = point[j];
    if (BALLS == 0) project(SPACE, count, planes, u);
    for (int sweep = 0; sweep < (BALLS > 1 ? SWEEPS : 1); sweep++) {
        double moved = 0.0;
        for (int k = 0; k < BALLS; k++) {
            double change[SPACE];
            stretch.ball = SPHERES + 3 * k;
            const int start = (int)stretch.ball[0], stop = (int)stretch.ball[1];
            copy(SPACE, u, change);
            least_pull(SPACE, attempt_ball, &stretch, TIGHTEST, u);
            along(SPACE, u, -1.0, change, change);
            moved += norm_of(stop - start, change + start) / stretch.ball[2];
        }
        if (!(moved > 1e-13)) return;
    }
}
