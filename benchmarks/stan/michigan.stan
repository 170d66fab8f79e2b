// Continues car.stan.
  matrix[m, 3] X;
  vector[m] state_logit;
  array[m] int county;
  vector[2] shapes;
}
transformed data {
  vector[m] odds = exp(-state_logit);
}
parameters {
  real Intercept;
  vector[3] beta;
  real<lower=0, upper=10> sigma_eta;
  real<lower=0, upper=1> rho_eta;
  vector[n] eta;
}
model {
  vector[n] against = exp(-eta);
  Intercept ~ normal(0, 100);
  beta ~ normal(0, 100);
  target += beta_lpdf(rho_eta | shapes[1], shapes[2]);
  eta ~ car(inv_square(sigma_eta), rho_eta, d, a, b, lambda);
  // Not poisson_log_glm, whose value and gradient disagree in Stan 2.21.
  y ~ poisson_log(Intercept + log_exposure + X * beta - log1p(odds .* against[county]));
}
