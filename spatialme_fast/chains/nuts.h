/* The No-U-Turn sampler, with multinomial draws. nuts.py fills in the `Chain` and drives it.

   It moves in whitened coordinates q (see metric.py), so the momentum p is standard normal.
   A state is 3n + 1 doubles: p, q, the gradient by q, and the log-density. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define DIVERGENT 1000 /* an error in the energy, as in Stan and PyMC */
#define SUDDEN 20      /* the same for one step, which may also fall into an artefact of rounding */
#define TOLERATED 2    /* the error in the energy beyond which one step is halved */
#define LONGEST 1.3    /* a longer step saves no gradients, and makes draws mirror each other */

typedef struct {
  int64_t (*logp)(uint64_t n, const double *x, double *gradient, double *density, void *data);
  int64_t (*expand)(uint64_t n, uint64_t m, const double *x, double *out, void *data);
  double (*uniform)(void *generator);
  void *data, *generator;
  double *work;
  const double *kicks, *drifts, *center, *scale, *root;
  const float *paths;
  const int64_t *parameters;
  int64_t n, m, n_parameters, n_paths, max_depth, max_halvings, stages;
  volatile int64_t done, stopped; /* another thread reads the first, and may set the second */
  double step, gain, target;
  double climb; /* the recent rise in the log-density, which excuses errors in the warm-up */
} Chain;

typedef struct {
  double diverging, energy, logp, n_steps, step_size, depth, acceptance_rate, halvings;
} Stats;

typedef struct {
  const Chain *c;
  Stats *stats;
  double *x, *by_x;                  /* a point and its gradient in the model's coordinates */
  double *draw, *candidate;          /* chosen from the whole path, and from its newest half */
  double *start, *end, *next, *back; /* the path's two ends, a step beyond it, and its reversal */
  double *marks;                     /* p and q of two states for each depth, to find U-turns */
  double first_energy, weight, leaves;
} Path;

static void copy(const Path *t, double *to, const double *from) {
  memcpy(to, from, (3 * t->c->n + 1) * sizeof *to);
}

static void mark(const Path *t, double *to) { memcpy(to, t->end, 2 * t->c->n * sizeof *to); }

static void swap(double **a, double **b) {
  double *was = *a;
  *a = *b;
  *b = was;
}

static void to_model(const Chain *c, const double *restrict q, double *restrict x) {
  const int64_t n = c->n, p = c->n_parameters;
  for (int64_t i = 0; i < n; i++) x[i] = c->center[i] + c->scale[i] * q[i];
  for (int64_t k = 0; k < p; k++) {
    double move = 0;
    for (int64_t j = 0; j < p; j++) move += c->root[k * p + j] * q[c->parameters[j]];
    x[c->parameters[k]] += move;
    if (k < c->n_paths)
      for (int64_t i = 0; i < n; i++) x[i] += move * c->paths[k * n + i];
  }
}

static void from_model(const Chain *c, const double *restrict by_x, double *restrict by_q) {
  const int64_t n = c->n, p = c->n_parameters;
  for (int64_t i = 0; i < n; i++) by_q[i] = c->scale[i] * by_x[i];
  for (int64_t k = 0; k < p; k++) {
    double pull = by_x[c->parameters[k]];
    if (k < c->n_paths)
      for (int64_t i = 0; i < n; i++) pull += by_x[i] * c->paths[k * n + i];
    for (int64_t j = 0; j < p; j++) by_q[c->parameters[j]] += c->root[k * p + j] * pull;
  }
}

/* Fill in a state's gradient and log-density. False where the model refuses the point. */
static int evaluate(const Path *t, double *state) {
  const Chain *c = t->c;
  to_model(c, state + c->n, t->x);
  if (c->logp(c->n, t->x, t->by_x, state + 3 * c->n, c->data)) return 0;
  from_model(c, t->by_x, state + 2 * c->n);
  return 1;
}

static double energy(const Path *t, const double *state) {
  double squares = 0;
  for (int64_t i = 0; i < t->c->n; i++) squares += state[i] * state[i];
  return squares / 2 - state[3 * t->c->n];
}

/* Move by one step, in 2^halvings parts, and return the energy there. */
static double integrate(const Path *t, const double *from, double *to, double step, int halvings) {
  const Chain *c = t->c;
  const int64_t n = c->n;
  const double h = ldexp(step, -halvings);
  for (int part = 0; part < 1 << halvings; part++) {
    for (int stage = 0; stage < c->stages; stage++, from = to) {
      const double kick = h * c->kicks[stage], drift = h * c->drifts[stage];
      for (int64_t i = 0; i < n; i++) to[i] = from[i] + kick * from[2 * n + i];
      for (int64_t i = 0; i < n; i++) to[n + i] = from[n + i] + drift * to[i];
      t->stats->n_steps++;
      if (!evaluate(t, to)) return INFINITY;
    }
    for (int64_t i = 0; i < n; i++) to[i] += h * c->kicks[c->stages] * to[2 * n + i];
  }
  return energy(t, to);
}

/* Add one state to the path, halving the step until it is accurate. False if the path must end:
   if it diverges, or if the way back would have used larger steps and so cannot retrace it. */
static int extend(Path *t) {
  const Chain *c = t->c;
  const double before = energy(t, t->end);
  double after = integrate(t, t->end, t->next, c->step, 0);
  const double limit = SUDDEN + c->climb;
  if (fabs(after - before) < limit) t->stats->acceptance_rate += exp(fmin(0, t->first_energy - after));
  t->leaves++;
  int halvings = 0;
  while (!(fabs(after - before) < TOLERATED) && halvings < c->max_halvings)
    after = integrate(t, t->end, t->next, c->step, ++halvings);
  t->stats->halvings = fmax(t->stats->halvings, halvings);
  if (!(fabs(after - before) < limit && after - t->first_energy < DIVERGENT)) {
    t->stats->diverging = 1;
    return 0;
  }
  while (halvings--)
    if (fabs(integrate(t, t->next, t->back, -c->step, halvings) - after) < TOLERATED) return 0;
  swap(&t->end, &t->next);
  const double weight = exp(fmin(t->first_energy - after, 600));
  t->weight += weight;
  if (c->uniform(c->generator) * t->weight <= weight) copy(t, t->candidate, t->end);
  return 1;
}

static int has_turned(const Path *t, const double *a, const double *b) {
  const int64_t n = t->c->n;
  double at_a = 0, at_b = 0;
  for (int64_t i = 0; i < n; i++) {
    at_a += (b[n + i] - a[n + i]) * a[i];
    at_b += (b[n + i] - a[n + i]) * b[i];
  }
  return at_a <= 0 || at_b <= 0;
}

/* The marks at the end of one half of 2^depth states, and at the start of the other. */
static double *before_join(const Path *t, int depth) { return t->marks + 4 * depth * t->c->n; }
static double *after_join(const Path *t, int depth) { return before_join(t, depth) + 2 * t->c->n; }

/* As in Stan, each half is also checked with the nearest state of the other. */
static int halves_turn(const Path *t, const double *first, int depth) {
  if (has_turned(t, first, t->end)) return 1;
  if (!depth) return 0;
  return has_turned(t, first, after_join(t, depth)) || has_turned(t, before_join(t, depth), t->end);
}

/* Add 2^depth states, and mark the `first`. False if they cannot be used. */
static int build(Path *t, int depth, double *first) {
  if (!depth--) {
    if (!extend(t)) return 0;
    mark(t, first);
    return 1;
  }
  if (!build(t, depth, first)) return 0;
  if (depth) mark(t, before_join(t, depth));
  return build(t, depth, after_join(t, depth)) && !halves_turn(t, first, depth);
}

static void turn_round(Path *t) {
  swap(&t->start, &t->end);
  for (int64_t i = 0; i < t->c->n; i++) t->start[i] = -t->start[i];
  for (int64_t i = 0; i < t->c->n; i++) t->end[i] = -t->end[i];
}

/* Replace `draw`, which has been given a fresh momentum, with the chain's next state. */
static void transition(Path *t) {
  const Chain *c = t->c;
  double old_weight = 1;
  copy(t, t->start, t->draw);
  copy(t, t->end, t->draw);
  t->first_energy = energy(t, t->draw);
  t->leaves = 0;
  for (int depth = 0; depth < c->max_depth && !c->stopped; depth++) {
    if (c->uniform(c->generator) < 0.5) turn_round(t);
    mark(t, before_join(t, depth));
    t->weight = 0;
    if (!build(t, depth, after_join(t, depth))) break;
    t->stats->depth++;
    if (c->uniform(c->generator) * old_weight < t->weight) swap(&t->draw, &t->candidate);
    old_weight += t->weight;
    if (halves_turn(t, t->start, depth)) break;
  }
  t->stats->acceptance_rate /= t->leaves;
  t->stats->energy = energy(t, t->draw);
  t->stats->logp = t->draw[3 * c->n];
}

/* Make `count` draws from `q`, which is left at the last. Each row of `points` brings a momentum,
   and takes away a point. Rows of `gradients` and of `stored` are filled if they are given. */
int64_t advance(Chain *c, int64_t count, double *q, double *points, double *gradients,
                double *stored, Stats *stats) {
  const int64_t n = c->n, size = 3 * n + 1;
  double *w = c->work;
  Path t = {c, stats, w, w + n, w + size, w + 2 * size, w + 3 * size, w + 4 * size, w + 5 * size,
            w + 6 * size, w + 7 * size};
  double density;
  memcpy(t.draw + n, q, n * sizeof *q);
  if (!evaluate(&t, t.draw)) return 1;
  for (int64_t k = 0; k < count; k++, t.stats++, c->done++) {
    double *x = points + k * n;
    *t.stats = (Stats){.step_size = c->step};
    memcpy(t.draw, x, n * sizeof *x);
    const double earlier = t.draw[3 * n];
    transition(&t);
    if (c->gain) c->climb = fmax(0.7 * c->climb, t.stats->logp - earlier);
    if (c->stopped) return 1;
    c->step = fmin(LONGEST, c->step * exp(c->gain * (t.stats->acceptance_rate - c->target)));
    to_model(c, t.draw + n, x);
    if (gradients) c->logp(n, x, gradients + k * n, &density, c->data);
    if (stored && c->expand(n, c->m, x, stored + k * c->m, c->data)) return 1;
  }
  memcpy(q, t.draw + n, n * sizeof *q);
  return 0;
}
