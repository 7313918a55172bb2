#include "tomography/symmetry.hpp"

#include <algorithm>

namespace spectralct {
namespace {

std::vector<Symmetry::BaseView> group_views(const std::vector<double>& angles, int turns,
                                            bool mirror, double tolerance) {
  struct Reduced {
    double angle;
    Symmetry::Member member;
  };
  const double period = 2 * kPi / turns;
  std::vector<Reduced> views;
  for (const double angle : angles) {
    double periods = std::floor((angle + tolerance) / period);
    const bool mirrored = mirror && angle - periods * period > period / 2 + tolerance;
    periods += mirrored;
    const double rest = angle - periods * period;
    const int turn = (int(std::fmod(periods, turns)) + turns) % turns;
    views.push_back({mirrored ? -rest : rest, {Index(views.size()), turn + mirrored * turns}});
  }
  std::stable_sort(views.begin(), views.end(),
                   [](const Reduced& a, const Reduced& b) { return a.angle < b.angle; });
  std::vector<Symmetry::BaseView> groups;
  for (const Reduced& view : views) {
    if (groups.empty() || view.angle - groups.back().angle > tolerance) {
      groups.push_back({view.angle, {}});
    }
    groups.back().members.push_back(view.member);
  }
  return groups;
}

// The layout of an index function that is known to be linear.
template <class Function>
Symmetry::Layout linear(Function index) {
  return {index(0, 0), index(1, 0) - index(0, 0), index(0, 1) - index(0, 0)};
}

}  // namespace

Symmetry::Symmetry(const FanBeam& geometry, const Grid& grid, double tolerance)
    : size_(grid.size), base_views_(group_views(geometry.angles, 1, false, tolerance)) {
  if (geometry.varies_by_view()) {  // each view is then a base view, even if its angle repeats
    base_views_.clear();
    for (Index i = 0; i < geometry.views(); ++i)
      base_views_.push_back({geometry.angles[i], {{i, 0}}});
    return;
  }
  if (grid.centre.x != 0 || grid.centre.y != 0) return;
  // The choice ignores the number of slices, so that a slice is the same alone and in a stack.
  for (const auto& [turns, mirror] :
       {std::pair{2, false}, {1, true}, {4, false}, {2, true}, {4, true}}) {
    if (mirror && (geometry.offset != 0 || !geometry.ray_angles.empty())) continue;
    auto groups = group_views(geometry.angles, turns, mirror, tolerance);
    if (10 * groups.size() < 9 * base_views_.size()) {
      base_views_ = std::move(groups);
      turns_ = turns;
      mirror_ = mirror;
    }
  }
}

Symmetry::Layout Symmetry::in_image(int copy) const {
  return linear([&](Index row, Index column) {
    if (mirrored(copy)) column = size_ - 1 - column;
    for (int i = 0; i < copy % turns_ * (4 / turns_); ++i) {
      column = std::exchange(row, size_ - 1 - column);
    }
    return row * size_ + column;
  });
}

Symmetry::Layout Symmetry::in_copy(int copy, const Layout& storage) const {
  return linear([&](Index row, Index column) {
    for (int i = 0; i < copy % turns_ * (4 / turns_); ++i) {
      row = std::exchange(column, size_ - 1 - row);
    }
    return storage.at(row, mirrored(copy) ? size_ - 1 - column : column);
  });
}

template <class T, int N>
void Symmetry::fold(const Context& context, const Sources<T, N>& sources, Index slices,
                    T* images) const {
  const Index area = Index{size_} * size_;
  parallel_for(context, divide_up(size_, kTile), [&](Index band) {
    const Index first = band * kTile, end = std::min<Index>(first + kTile, size_);
    for (Index slice = 0; slice < slices; ++slice) {
      std::fill(images + slice * area + first * size_, images + slice * area + end * size_, T(0));
    }
    for (const auto& [pixels, storage] : sources) {
      for (int copy = 0; copy < copies(); ++copy) {
        const Layout from = in_copy(copy, storage);
        for (Index left = 0; left < size_; left += kTile) {
          for (Index i = 0; i < slices * (end - first); ++i) {  // one square's lanes stay in cache
            const Index slice = i / (end - first), row = first + i % (end - first);
            T* const out = images + slice * area + row * size_;
            for (Index column = left; column < std::min<Index>(left + kTile, size_); ++column) {
              out[column] += pixels[from.at(row, column)].lane[slice * copies() + copy];
            }
          }
        }
      }
    }
  });
}

template void Symmetry::fold(const Context&, const Sources<float>&, Index, float*) const;
template void Symmetry::fold(const Context&, const Sources<float, 2>&, Index, float*) const;
template void Symmetry::fold(const Context&, const Sources<float, kFewImages>&, Index,
                             float*) const;
template void Symmetry::fold(const Context&, const Sources<double>&, Index, double*) const;
template void Symmetry::fold(const Context&, const Sources<float, kBlockLanes>&, Index,
                             float*) const;

}  // namespace spectralct
