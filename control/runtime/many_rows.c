/* The rate of a case is at most bound + give t, under every disturbance. */
typedef struct {
    int index;
    double bound, give;
} Limit;

/* The bounds and the faces of the input set at a state, each as a normal and then an offset. */
static void planes_at(const double *x, double *planes)
{
    copy(FIXED_FACES * SPACE, PLANES, planes);
    if (MOVING_FACES > 0) moving_faces(x, planes + FIXED_FACES * SPACE);
}

static void within(const double *planes, const double *wanted, double *u)
{
    double point[SPACE] = {0};
    copy(INPUTS, wanted, point);
    if (MOVING_FACES > 0) project(INPUTS, FIXED_FACES + MOVING_FACES, planes, point);
    nearest(point, 0.0, REST, u);
}

/* The admissible input nearest to the wanted one. */
static void admit(const double *x, const double *wanted, double *u)
{
    double planes[(FIXED_FACES + MOVING_FACES + 1) * SPACE] = {0};
    planes_at(x, planes);
    within(planes, wanted, u);
}

/* Adds the limits that (u, t) breaks to the planes, and gives their new count. */
static int add_broken(const Rows *rows, int limited, const Limit *limits, const double *u, double t,
                      double unit, int count, double *planes)
{
    double v[ROOM] = {0}, row[SPACE + 1] = {0};
    const double *q = row + 1;
    along(INPUTS, u, -1.0, REST, v);
    for (int i = 0; i < limited; i++) {
        const double bound = limits[i].bound, give = limits[i].give;
        worst(rows, limits[i].index, v, row);
        const double terms = fabs(row[0]) + fabs(bound) + give * t + magnitude(INPUTS, q, u);
        if (row[0] + inner(INPUTS, q, v) - bound - give * t > 1e-13 * terms && count < CAPACITY) {
            double *plane = planes + count++ * (SPACE + 1);
            copy(INPUTS, q, plane);
            plane[INPUTS] = -give / unit, plane[SPACE] = bound - row[0] + inner(INPUTS, q, REST);
        }
    }
    return count;
}

/* Finds the admissible u and the t >= 0 within the limits that make this least, and returns t:
 * |u - wanted|^2/2 + price s^2 t + (s t)^2/2, where s is the unit or, if less, the inputs' size.
 * That is a projection in the coordinates (u, s t). Rows join it as they are found broken. */
static double solve(const Rows *rows, const double *wanted, int limited, const Limit *limits,
                    double unit, double price, double *u)
{
    double faces[(FIXED_FACES + MOVING_FACES + 1) * SPACE] = {0};
    double planes[CAPACITY * (SPACE + 1)] = {0}, point[SPACE] = {0}, away[ROOM] = {0}, t = 0.0;
    int count = 0;
    planes_at(rows->x, faces);
    within(faces, wanted, u);
    copy(INPUTS, wanted, point);
    along(INPUTS, wanted, -1.0, u, away);
    const double size = INPUT_SIZE + norm_of(INPUTS, u), distance = norm_of(INPUTS, away);
    if (distance > REMOTE * size) along(INPUTS, u, REMOTE * size / distance, away, point);
    unit = lesser(unit, size + lesser(distance, REMOTE * size));
    point[INPUTS] = -price * unit;
    for (; count < FIXED_FACES + MOVING_FACES; count++) {
        copy(INPUTS, faces + count * SPACE, planes + count * (SPACE + 1));
        planes[count * (SPACE + 1) + SPACE] = faces[count * SPACE + INPUTS];
    }
    planes[count++ * (SPACE + 1) + INPUTS] = -1.0;
    for (int turn = 0; turn < ROUNDS; turn++) {
        double found[SPACE] = {0}, before[ROOM] = {0};
        const int known = count;
        count = add_broken(rows, limited, limits, u, t, unit, count, planes);
        if (count == known) break;
        project_within(point, count, planes, found);
        copy(INPUTS, u, before);
        within(faces, found, u);
        int same = found[INPUTS] / unit == t;
        for (int j = 0; j < INPUTS; j++) same &= u[j] == before[j];
        t = found[INPUTS] / unit;
        if (same) break;
    }
    return t;
}

static void start_rows(void (*rates)(const double *, double *), const double *x, Rows *rows)
{
    double d[SEARCHED + 1] = {0};
    rows->rates = rates, rows->x = x;
    centre(d);
    evaluate(rows, d, rows->cases);
}

/* The admissible input nearest to the nominal one with dot(h) <= rate (1 - h) for each barrier.
 * Where the rows conflict, t raises the rate. That gives nothing to a row with h = 1. */
static void protect(const double *x, const double *nominal, double rate, double *u)
{
    Rows rows = {0, 0, {0}};
    Limit limits[BARRIER_CASES] = {{0, 0.0, 0.0}};
    int limited = 0;
    start_rows(barrier_rates, x, &rows);
    for (int i = 0; i < BARRIER_CASES; i++) {
        const double h = rows.cases[i * WIDTH], gap = rows.cases[i * WIDTH + 1];
        if (gap < 1) {
            const double slack = gap / (1 - gap);
            const Limit limit = {i, rate * (1 - h + slack), rate * (fabs(1 - h) + slack)};
            limits[limited++] = limit;
        }
    }
    solve(&rows, nominal, limited, limits, HUGE_VAL, 1 / FUTILE, u);
}

/* The least input under which W falls as under Sontag's formula, or else the most. With a preferred
 * input, the nearest to that under which W falls enough, which need not beat pace. */
static void steer(const double *x, const double *preferred, double pace, double *u)
{
    Rows rows = {0, 0, {0}};
    Limit limits[LAW_CASES] = {{0, 0.0, 0.0}};
    double drifts[LAW_CASES] = {0}, slacks[LAW_CASES] = {0}, still[ROOM] = {0}, trial[ROOM] = {0};
    double norm = 0.0, price = 1e4, narrowing = 1.0;
    start_rows(patched_rates, x, &rows);
    for (int i = 0; i < LAW_CASES; i++) {
        double row[SPACE] = {0};
        const double length = norm_of(INPUTS, rows.cases + i * WIDTH + 3);
        if (rows.cases[i * WIDTH + 1] < 1) worst(&rows, i, still, row);
        if (isfinite(length)) norm = greater(norm, length);
        drifts[i] = row[0];
    }
    const double urge = norm * lesser(norm, INPUT_SIZE / 2);
    admit(x, preferred ? preferred : REST, u);
    /* A thin margin takes a higher price, and pieces that conflict nearby a narrower view. */
    for (int turn = 0; turn < 3; turn++, price *= 1e4, narrowing *= 100) {
        double a = -HUGE_VAL;
        int limited = 0;
        for (int i = 0; i < LAW_CASES; i++) {
            const double gap = rows.cases[i * WIDTH + 1] * narrowing;
            if (!(gap < 1 && isfinite(drifts[i]))) continue;
            limits[limited].index = i, slacks[limited] = hypot(drifts[i], urge) * gap / (1 - gap);
            a = greater(a, drifts[i] - slacks[limited++]);
        }
        double fall = hypot(a, urge);
        if (!(fall > 0 && isfinite(fall))) return;
        for (int i = 0; i < limited; i++) {
            limits[i].bound = slacks[i] - fall, limits[i].give = fall + YIELDING * slacks[i];
        }
        const double unit = norm > 0 ? fall / norm : HUGE_VAL;
        const double t = solve(&rows, REST, limited, limits, unit, price, trial);
        const int falls = t < 1 - 10 / price;
        if (falls || turn == 0) copy(INPUTS, trial, u);
        if (falls && preferred) {
            fall = lesser(KEPT * fall * (1 - t), pace);
            for (int i = 0; i < limited; i++) {
                limits[i].bound = slacks[i] * (1 + YIELDING * t) - fall, limits[i].give = fall;
            }
            solve(&rows, preferred, limited, limits, HUGE_VAL, 1e12, u);
        }
        if (falls) return;
    }
}
