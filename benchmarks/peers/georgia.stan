// Continues car.stan. The counts are large, so the field is centred on the regression.
  int m;
  array[m] int y;
  vector[m] log_exposure;
  vector[n] z;
  vector[n] se;
}
parameters {
  real Intercept;
  real insurance;
  real<lower=0> sigma;
  real<lower=-1, upper=1> rho;
  real mu_insurance;
  real<lower=0> sigma_insurance;
  real<lower=-1, upper=1> rho_insurance;
  vector[n] logit_x;
  vector[n] log_rate;
}
model {
  vector[n] x = inv_logit(logit_x);
  Intercept ~ normal(-4.2, 5);
  insurance ~ normal(0, 15);
  sigma ~ student_t(10, 0, 3);
  mu_insurance ~ normal(0, 100);
  sigma_insurance ~ student_t(10, 0, 40);
  target += car_lpdf(logit_x - mu_insurance | inv_square(sigma_insurance), rho_insurance,
                     d, a, b, lambda);
  z ~ normal(x, se);
  target += car_lpdf(log_rate - (Intercept - insurance * mean(x)) - insurance * x
                     | inv_square(sigma), rho, d, a, b, lambda);
  y ~ poisson_log(log_exposure + log_rate);
}
