// The proper CAR density up to a constant, in time linear in the number of neighbour pairs.
// Each pair is listed once, in a and b, and lambda holds the row-standardised eigenvalues.
functions {
  real car_lpdf(vector x, real tau, real rho, data vector d, data array[] int a,
                data array[] int b, data vector lambda) {
    int n = rows(x);
    real form = dot_product(d, square(x)) - 2 * rho * dot_product(x[a], x[b]);
    return 0.5 * (n * log(tau) + sum(log1m(rho * lambda)) - tau * form);
  }
}
data {
  int n;
  int pairs;
  vector[n] d;
  array[pairs] int a;
  array[pairs] int b;
  vector[n] lambda;
