// What a model predicts for many rays.
#pragma once

#include "spectral/model.hpp"

namespace spectralct {

// paths [view][column][material] -> means [view][column][bin]
void predict(const Context& context, const Model& model, Index views, const double* paths,
             double* means);

// The Cramer-Rao bound [view][column][material][material]. `variances` is [view][column][bin], or
// null for Poisson counts.
void covariance(const Context& context, const Model& model, Index views, const double* paths,
                const double* variances, double* bound);

}  // namespace spectralct
