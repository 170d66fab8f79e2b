// Continues car.stan. NB2-CAR with a partly centred field; as usually written it does not converge.
  int m;
  array[m] int y;
  vector[m] log_exposure;
  matrix[n, 4] X;
  vector[n] degrees;
  real overall;
  vector[n] rough;
  vector[n] rough_information;
  vector[n] smooth;
  matrix[n, 4] smooth_X;
  matrix[4, 4] basis;
}
transformed data {
  row_vector[4] means = rep_row_vector(1.0 / n, n) * X;
  matrix[n, 4] centered = X - rep_matrix(means, n);
  real whole = sum(d);
  real linked = sum(degrees);
}
parameters {
  real free_level;
  vector[4] free_beta;
  real<lower=0> psi;
  real<lower=0> tau;
  real<lower=-1, upper=1> rho;
  vector[n] free_phi;
}
transformed parameters {
  vector[4] beta = basis * free_beta;
  real Intercept;
  real density;
  {  // local, so that no vector is written out with each draw
    real level = overall + free_level / 5;
    vector[n] information = rough_information ./ (1 + rough_information / psi);
    vector[n] total = information + tau * d;
    real held = whole - rho * linked;
    real trust = sum(information) / (sum(information) + tau * (held + 0.03 * rho * linked));
    vector[n] pull = information .* (rough - level - centered * beta)
                     + (tau * rho * trust) * (degrees .* (smooth - level - smooth_X * beta));
    vector[n] seen = pull ./ total + free_phi .* inv_sqrt(total);
    real stretch = sqrt(whole / held);
    real weighted = dot_product(d, seen);
    real shift = stretch * weighted / whole - (weighted - rho * dot_product(degrees, seen)) / held;
    Intercept = level - shift - means * beta;
    density = log(stretch) - 0.5 * sum(log(total))
              + car_lpdf(seen + shift | tau, rho, d, a, b, lambda)
              + neg_binomial_2_log_glm_lpmf(y | centered, level + log_exposure + seen, beta, psi);
  }
}
model {
  psi ~ gamma(1, 0.01);
  tau ~ gamma(2, 2);
  target += density;
}
