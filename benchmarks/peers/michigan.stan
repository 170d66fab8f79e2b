// Continues car.stan. The covariates are centred and made uncorrelated.
  int m;
  array[m] int y;
  vector[m] log_exposure;
  matrix[m, 3] X;
  matrix[3, 3] basis;
  real overall;
  vector[m] state_logit;
  array[m] int county;
  vector[2] shapes;
}
transformed data {
  vector[m] odds = exp(-state_logit);
  row_vector[3] means = rep_row_vector(1.0 / m, m) * X;
  matrix[m, 3] rotated = (X - rep_matrix(means, m)) * basis;
}
parameters {
  real free_level;
  vector[3] free_beta;
  real<lower=0, upper=10> sigma_eta;
  real<lower=0, upper=1> rho_eta;
  vector[n] eta;
}
transformed parameters {
  vector[3] beta = basis * free_beta;
  real Intercept = overall + free_level / 5 - means * beta;
}
model {
  vector[n] against = exp(-eta);
  target += normal_lupdf(Intercept | 0, 100) + normal_lupdf(beta | 0, 100);
  rho_eta ~ beta(shapes[1], shapes[2]);
  eta ~ car(inv_square(sigma_eta), rho_eta, d, a, b, lambda);
  y ~ poisson_log_glm(rotated, overall + free_level / 5 + log_exposure
                      - log1p(odds .* against[county]), free_beta);
}
