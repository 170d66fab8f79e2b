# Rscript run_rstan.R FOLDER: the job that speed.py wrote there, through rstan.
folder <- commandArgs(trailingOnly = TRUE)[1]
job <- jsonlite::fromJSON(file.path(folder, "job.json"))
code <- job$program
if (compareVersion(rstan::stan_version(), "2.26") < 0) {  # before the array keyword
  code <- gsub("array\\[\\] int", "int[]", code)
  code <- gsub("array\\[([^]]+)\\] int (\\w+)", "int \\2[\\1]", code)
}
boost <- if (dir.exists(system.file("include", package = "BH"))) NULL else "/usr/include"
model <- rstan::stan_model(model_code = code, boost_lib = boost)
for (seed in job$seeds) {
  began <- Sys.time()
  fit <- rstan::sampling(model, job$data, pars = job$names, chains = 4, cores = job$cores,
                         warmup = job$tune, iter = job$tune + job$draws, seed = seed,
                         init_r = job$start, control = list(max_treedepth = job$depth),
                         refresh = 0, save_warmup = FALSE)
  ended <- Sys.time()
  # The busiest core's own clock, which leaves out R's handling of the draws.
  busy <- sum(rstan::get_elapsed_time(fit)) / min(job$cores, 4)
  draws <- as.array(fit)
  columns <- setdiff(dimnames(draws)[[3]], "lp__")
  facts <- list(at = as.numeric(ended), seconds = min(busy, as.numeric(ended - began, "secs")),
                divergences = rstan::get_num_divergent(fit), version = rstan::stan_version(),
                draws = lapply(columns, function(name) t(draws[, , name])))
  cat("\n", jsonlite::toJSON(facts, auto_unbox = TRUE, digits = NA), "\n", sep = "")
}
