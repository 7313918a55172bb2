// Maximum-likelihood decomposition of many rays, and what a model predicts for them.
#pragma once

#include "spectral/model.hpp"

namespace spectralct {

// [view][column][bin], with strides in elements. Here a "view" is any leading index, and there are
// as many columns as the model has.
template <class T>
struct Counts {
  const T* data;
  Index views;
  Index view_stride, column_stride, bin_stride;
};

struct DecomposeOptions {
  bool constrained = true;
  bool barrier_only = false;
};

// Fills paths [view][column][material] and status [view][column].
//
// Each ray goes to the first solver that accepts it: scoring in float on the model's fast form,
// damped scoring in double on its exact form, and the barrier method.
template <class T>
void decompose(const Context& context, const Model& model, const Counts<T>& counts,
               const DecomposeOptions& options, double* paths, Status* status);

// paths [view][column][material] -> means [view][column][bin]
void predict(const Context& context, const Model& model, Index views, const double* paths,
             double* means);

// The Cramer-Rao bound [view][column][material][material]. `variances` is [view][column][bin], or
// null for Poisson counts.
void covariance(const Context& context, const Model& model, Index views, const double* paths,
                const double* variances, double* bound);

}  // namespace spectralct
