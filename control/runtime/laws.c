/* |q|, and the unit vector against q. */
static double downhill(const double *q, double *direction)
{
    const double norm = norm_of(INPUTS, q);
    for (int j = 0; j < INPUTS; j++) direction[j] = -q[j] / norm;
    return norm;
}

/* (a + sqrt(a^2 + |q|^4))/|q|, from a/|q| and |q|, with no cancellation for a < 0. */
static double sontag_length(double ratio, double norm)
{
    const double root = hypot(ratio, norm);
    return lesser(ratio >= 0 ? ratio + root : norm * (norm / (root - ratio)), FARTHEST);
}

/* Sontag's universal formula (1989), for unbounded inputs. */
static void sontag(double a, const double *q, double *u)
{
    double direction[ROOM];
    const double norm = downhill(q, direction);
    along(INPUTS, REST, sontag_length(a / norm, norm), direction, u);
}

/* Lin and Sontag's formula (1991), for a ball about the resting input. */
static void lin_sontag(double a, const double *q, double *u)
{
    double direction[ROOM];
    const double norm = downhill(q, direction), reach = norm * INPUT_SIZE;
    const double share = sontag_length(a / norm / INPUT_SIZE, reach) / (1 + hypot(1.0, reach));
    nearest(REST, INPUT_SIZE * lesser(share, 1.0), direction, u);
}

/* After Leyva, Solis-Daun and Suarez (2013): each input goes part of the way to a bound. */
static void box(double a, const double *q, double *u)
{
    double moves[ROOM], effects[ROOM], total = 0.0;
    int movable = 0;
    for (int j = 0; j < INPUTS; j++) {
        const double way = (q[j] > 0 ? LEAST[j] : MOST[j]) - REST[j];
        total += effects[j] = fabs(q[j] * way);
        moves[j] = effects[j] > 0 ? way : 0.0;
        movable += LEAST[j] < MOST[j];
    }
    const double need = total > 0 ? greater(a, 0.0) / total : 1.0;
    if (need < 1) {
        const double urgency = movable * log1p(-need) / (1 - need);
        for (int j = 0; j < INPUTS; j++) {
            const double weight = effects[j] / total;
            moves[j] *= -expm1(log1p(-need * weight) + (urgency - effects[j]) * weight);
        }
    }
    nearest(REST, 1.0, moves, u);
}

/* The admissible REST + v that maximizes -(a + q.v)/(|v|^2 + |q|^2), by Dinkelbach's iteration. */
static void projected_sontag(double a, const double *q, double *u)
{
    double direction[ROOM], trial[ROOM], v[ROOM];
    const double norm = downhill(q, direction);
    double length = sontag_length(a / norm, norm);
    int found = 0;
    for (int turn = 0; turn < 200; turn++) {
        nearest(REST, length, direction, trial);
        along(INPUTS, trial, -1.0, REST, v);
        const double fall = inner(INPUTS, direction, v) - a / norm;
        if (fall > 0 || !found) copy(INPUTS, trial, u);
        if (fall > 0) {
            const double square = inner(INPUTS, v, v) + norm * norm;
            const double better = lesser(square / (2 * fall), FARTHEST);
            if (found && better >= length * (1 - 1e-14)) return;
            found = 1, length = better;
        } else if (!found && length < FARTHEST) {
            length = lesser(greater(16 * length, 1 / FARTHEST), FARTHEST);
        } else {
            return;
        }
    }
}

/* The point of the least pull up to reach that leaves no excess, or else that of reach. An attempt
 * gives a pull's point and its excess. This is regula falsi, with the Illinois rule. */
static void least_pull(int n, double (*attempt)(void *, double, double *), void *task, double reach,
                       double *u)
{
    double trial[SPACE] = {0};
    double over = attempt(task, 0.0, u);
    if (!(over > 0)) return;
    double low = 0.0, high = lesser(over, reach);
    double under = attempt(task, high, u);
    while (under > 0 && high < reach) {
        low = high, over = under, high = lesser(16 * high, reach);
        under = attempt(task, high, u);
    }
    for (int turn = 0, side = 0; turn < 200 && under < 0 && high - low > 1e-15 * high; turn++) {
        const double middle = low + (high - low) * (over / (over - under));
        const double excess = attempt(task, middle, trial);
        if (excess > 0) {
            low = middle, over = excess, under /= side > 0 ? 2 : 1, side = 1;
        } else {
            high = middle, under = excess, over /= side < 0 ? 2 : 1, side = -1;
            copy(n, trial, u);
        }
    }
}

typedef struct {
    const double *nominal;
    double direction[ROOM], level;
} Change;

/* Projects a step from the nominal input, and says by how much it misses the level. */
static double attempt_change(void *task, double length, double *u)
{
    const Change *change = (const Change *)task;
    nearest(change->nominal, length, change->direction, u);
    const double excess = -inner(INPUTS, change->direction, u) - change->level;
    return fabs(excess) > 1e-15 * magnitude(INPUTS, change->direction, u) ? excess : 0.0;
}

/* The admissible u nearest to the nominal input with q.u <= bound, if its multiplier is below
 * the price. */
static void least_change(const double *nominal, const double *q, double bound, double price,
                         double *u)
{
    Change change = {nominal, {0}, 0.0};
    const double norm = downhill(q, change.direction);
    change.level = bound / norm;
    least_pull(INPUTS, attempt_change, &change, lesser(price * norm, FARTHEST), u);
}
