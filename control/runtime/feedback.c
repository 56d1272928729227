/* A state, with the periodic coordinates in their ranges. */
static void wrap(const double *given, double *x)
{
    copy(STATES, given, x);
    for (int k = 0; k < PERIODIC; k++) {
        const int i = (int)WRAPPED[k];
        if (LOWER[i] <= x[i] && x[i] <= UPPER[i]) continue;
        const double turn = UPPER[i] - LOWER[i], part = fmod(x[i] - LOWER[i], turn);
        x[i] = lesser(LOWER[i] + (part < 0 ? part + turn : part), UPPER[i]);
    }
}

static int in_domain(const double *x)
{
    int inside = 1;
    for (int i = 0; i < STATES; i++) inside &= LOWER[i] <= x[i] && x[i] <= UPPER[i];
    return inside;
}

static int all_finite(int n, const double *vector)
{
    for (int i = 0; i < n; i++) {
        if (!isfinite(vector[i])) return 0;
    }
    return 1;
}

/* An input that is NaN or huge is taken for a fault, and the resting input stands in. */
static void tame(const double *given, double *u)
{
    copy(INPUTS, norm_of(INPUTS, given) < WILD ? given : REST, u);
}

static void keep_finite(const double *x, double *u)
{
    if (!all_finite(INPUTS, u)) admit(x, REST, u);
}

/* Replaces u by an input that is safe to hold for a period, and says whether it found one. */
static int guarded(const double *x, double *u)
{
    double held[ROOM] = {0};
    if (!(all_finite(STATES, x) && guard(x, u, held))) return 0;
    copy(INPUTS, held, u);
    return 1;
}

/* The filter for continuous feedback. */
static void filtered(const double *x, const double *nominal, double *u)
{
    protect(x, nominal, RATE, u);
    keep_finite(x, u);
}

/* The filter for an input that is held. Unless a rate was asked for, the guard alone decides. */
static void filtered_to_hold(const double *x, const double *nominal, double *u)
{
    if (KEEPS_RATE != 0) {
        filtered(x, nominal, u);
        guarded(x, u);
        return;
    }
    admit(x, nominal, u);
    keep_finite(x, u);
    if (!guarded(x, u)) filtered(x, nominal, u);
}

/* The law of a spec that has a target, or that starts from the input of LQR. */
static void stabilize(const double *x, double *u)
{
    double out[2 + ROOM] = {0}, preferred[ROOM] = {0}, mixed[ROOM] = {0};
    aim(x, out);
    const double depth = out[0];
    tame(out + 2, preferred);
    if (depth >= 1) {
        protect(x, preferred, RATE, u);
        return;
    }
    steer(x, PREFERS != 0 ? preferred : 0, out[1], u);
    if (!(depth > 0)) return;
    /* W need not fall in the target. The law fades into the filter, so that there is no jump. */
    admit(x, preferred, mixed);
    along(INPUTS, mixed, -1.0, u, mixed);
    along(INPUTS, u, depth, mixed, mixed);
    protect(x, mixed, RATE / depth, u);
}

void ${prefix}_control(const double *x, double *u)
{
    double state[STATES], found[ROOM] = {0};
    wrap(x, state);
$control    copy(INPUTS, found, u);
}

void ${prefix}_filter(const double *x, const double *nominal, double *u)
{
    double state[STATES], wanted[ROOM] = {0}, found[ROOM] = {0};
    wrap(x, state);
    tame(nominal, wanted);
    $filter(state, wanted, found);
    copy(INPUTS, found, u);
}

double ${prefix}_value(const double *x)
{
    double state[STATES], out[2];
    wrap(x, state);
    levels(state, out);
    const double w = $value;
    return w > 1 || (in_domain(state) && w <= 1) ? w : HUGE_VAL;
}

double ${prefix}_barrier(const double *x)
{
    double state[STATES], out[2];
    wrap(x, state);
    levels(state, out);
    return isnan(out[0]) ? HUGE_VAL : out[0];
}

int ${prefix}_covers(const double *x)
{
    double state[STATES], out[1];
    wrap(x, state);
    breach(state, out);
    return in_domain(state) && out[0] <= 0 && ${prefix}_barrier(state) <= 1;
}
