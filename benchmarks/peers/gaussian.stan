// Continues car.stan. A Gaussian outcome with a partly centred CAR or SAR field.
  vector[n] y;
  matrix[n, 2] X;
  matrix[2, 2] basis;
  int is_sar;
  vector[2 * pairs] shares;  // the row-standardised weights, as a sparse matrix
  array[2 * pairs] int columns;
  array[n + 1] int starts;
}
transformed data {
  row_vector[2] means = rep_row_vector(1.0 / n, n) * X;
  matrix[n, 2] centered = X - rep_matrix(means, n);
  real overall = mean(y);
  vector[n] own = is_sar ? rep_vector(1, n) : d;
}
parameters {
  real free_level;
  vector[2] free_beta;
  real<lower=0> sigma;
  real<lower=0> sigma_y;
  real<lower=-1, upper=1> rho;
  vector[n] free_phi;
}
transformed parameters {
  vector[2] beta = basis * free_beta;
  real Intercept = overall + free_level / 5 - means * beta;
}
model {
  vector[n] left = y - (overall + free_level / 5) - centered * beta;
  vector[n] total = inv_square(sigma_y) + own * inv_square(sigma);
  vector[n] phi = inv_square(sigma_y) * left ./ total + free_phi .* inv_sqrt(total);
  sigma ~ gamma(4, 30);
  sigma_y ~ gamma(4, 30);
  target += normal_lupdf(left | phi, sigma_y) - 0.5 * sum(log(total));
  if (is_sar) {
    vector[n] nearby = csr_matrix_times_vector(n, n, shares, columns, starts, phi);
    target += normal_lupdf(phi | rho * nearby, sigma) + sum(log1m(rho * lambda));
  } else {
    target += car_lpdf(phi | inv_square(sigma), rho, d, a, b, lambda);
  }
}
