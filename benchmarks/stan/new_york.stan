// Continues car.stan. The NB2-CAR model as the textbook has it.
  matrix[n, 4] X;
}
parameters {
  real Intercept;
  vector[4] beta;
  real<lower=0> psi;
  real<lower=0> tau;
  real<lower=-1, upper=1> rho;
  vector[n] phi;
}
model {
  psi ~ gamma(1, 0.01);
  tau ~ gamma(2, 2);
  phi ~ car(tau, rho, d, a, b, lambda);
  y ~ neg_binomial_2_log_glm(X, Intercept + log_exposure + phi, beta, psi);
}
