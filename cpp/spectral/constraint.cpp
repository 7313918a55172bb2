#include "spectral/constraint.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>

#include "spectral/kernels/linear.hpp"

namespace spectralct {
namespace {

template <int L>
std::pair<int, double> most_violated(const ConstraintView& constraint, const double* point) {
  std::pair<int, double> worst{0, dot(constraint.normals, point, L)};
  for (int face = 1; face < constraint.faces; ++face) {
    const double slack = dot(constraint.normals + Index{face} * L, point, L);
    if (slack < worst.second) worst = {face, slack};
  }
  return worst;
}

// Lawson and Hanson's active-set method on the dual problem: the nearest point is
// start + fisher^-1 sum(multiplier * normal), with multipliers that are not negative.
template <int L>
class ActiveSet {
 public:
  ActiveSet(const ConstraintView& constraint, const Matrix& fisher, const double* start)
      : constraint_(constraint) {
    for (int l = 0; l < L; ++l) {
      start_[l] = start[l];
      for (int m = 0; m <= l; ++m) factors_[l][m] = fisher[l][m];
    }
    factor(factors_);
  }

  Projection run(double* point) {
    for (int round = 0; round < 50; ++round) {
      const auto [face, slack] = most_violated<L>(constraint_, point);
      if (slack >= 0) return round == 0 ? Projection::kInside : Projection::kMoved;
      Face& added = active_[count_];
      added = {constraint_.normals + Index{face} * L, {}, 0};
      std::copy_n(added.normal, L, added.push);
      solve(factors_, added.push);
      // Outside by less than 1e-7 deviations: the caller mends that.
      if (slack * slack < 1e-14 * dot(added.normal, added.push, L)) return Projection::kMoved;
      ++count_;
      if (!update_multipliers()) return Projection::kFailed;
      if (count_ == L) {
        std::fill_n(point, L, 0.0);
        return Projection::kMoved;
      }
      for (int l = 0; l < L; ++l) {
        point[l] = start_[l];
        for (int i = 0; i < count_; ++i) point[l] += active_[i].multiplier * active_[i].push[l];
      }
    }
    return Projection::kFailed;
  }

 private:
  struct Face {
    const double* normal;
    double push[L];  // fisher^-1 normal
    double multiplier;
  };
  const ConstraintView& constraint_;
  double start_[L], factors_[L][L] = {};
  Face active_[L] = {};
  int count_ = 0;

  // Puts the point on all the active faces, dropping those that would have to pull.
  bool update_multipliers() {
    while (count_ > 0) {
      // Rows beyond the active faces are those of the identity.
      double gram[L][L] = {}, wanted[L] = {};
      for (int i = 0; i < L; ++i) gram[i][i] = 1;
      for (int i = 0; i < count_; ++i) {
        wanted[i] = -dot(active_[i].normal, start_, L);
        for (int j = 0; j <= i; ++j) gram[i][j] = dot(active_[i].normal, active_[j].push, L);
      }
      factor(gram);
      solve(gram, wanted);
      int blocking = -1;
      double reach = 1;
      for (int i = 0; i < count_; ++i) {
        if (!(gram[i][i] > 0) || !std::isfinite(wanted[i])) return false;
        const double now = active_[i].multiplier;
        if (wanted[i] < 0 && now / (now - wanted[i]) < reach) {
          reach = now / (now - wanted[i]);
          blocking = i;
        }
      }
      for (int i = 0; i < count_; ++i) {
        active_[i].multiplier += reach * (wanted[i] - active_[i].multiplier);
      }
      if (blocking < 0) return true;
      active_[blocking] = active_[--count_];
    }
    return false;
  }
};

}  // namespace

Projection project_onto_constraint(const ConstraintView& constraint, const Matrix& fisher,
                                   double* point) {
  return constraint.materials == 3 ? ActiveSet<3>(constraint, fisher, point).run(point)
                                   : ActiveSet<4>(constraint, fisher, point).run(point);
}

Constraint::Constraint(int materials, const std::vector<double>& attenuation, const Depths& inside)
    : materials_(materials), inside_(inside) {
  const Index energies = Index(attenuation.size()) / materials;
  std::vector<Depths> normals(energies);
  for (Index e = 0; e < energies; ++e) {
    for (int l = 0; l < materials; ++l) normals[e][l] = attenuation[l * energies + e];
    const double size = dot(normals[e].data(), inside.data(), materials);
    if (!(size > 0)) throw std::invalid_argument("the constraint leaves no room for any path");
    for (double& value : normals[e]) value /= size;
  }
  if (materials == 2) {  // the normals lie on a line, and only its two ends matter
    const auto [low, high] =
        std::minmax_element(normals.begin(), normals.end(), [&](const Depths& a, const Depths& b) {
          return a[1] * inside[0] - a[0] * inside[1] < b[1] * inside[0] - b[0] * inside[1];
        });
    edges_ = {-(*low)[1], (*low)[0], (*high)[1], -(*high)[0]};
    normals = {*low, *high};
  }
  smallest_ = largest_ = normals[0];
  for (const Depths& normal : normals) {
    normals_.insert(normals_.end(), normal.begin(), normal.begin() + materials);
    for (int l = 0; l < materials; ++l) {
      smallest_[l] = std::min(smallest_[l], normal[l]);
      largest_[l] = std::max(largest_[l], normal[l]);
    }
  }
}

ConstraintView Constraint::view() const {
  return {materials_,      faces(),        normals_.data(), smallest_.data(),
          largest_.data(), inside_.data(), edges_.data()};
}

void Constraint::pull_in(Depths& depths) const {
  double size = 0;
  for (const double depth : depths) size += std::abs(depth);
  if (size == 0) return;
  double violation = 0;
  for (int face = 0; face < faces(); ++face) {
    violation = std::max(violation, -dot(normal(face), depths.data(), materials_));
  }
  for (int l = 0; l < materials_; ++l) depths[l] += (violation + 1e-14 * size) * inside_[l];
}

}  // namespace spectralct
