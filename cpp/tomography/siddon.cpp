#include "tomography/siddon.hpp"

#include <algorithm>
#include <array>

#include "tomography/symmetry.hpp"

namespace spectralct {
namespace {

constexpr double kAngleTolerance = 1e-12;

struct TracedRay {
  SiddonRay ray;
  double length;  // mm for each unit of the ray's weights
};

// Returns the range of rows in which start + row * step lies in (0, limit). A row that only touches
// the interval may be included or not.
std::pair<Index, Index> rows_within(std::int64_t start, std::int64_t step, std::int64_t limit) {
  if (step < 0) return rows_within(limit - 1 - start, -step, limit);
  if (start >= limit || (start < 0 && step == 0)) return {0, 0};
  if (step == 0) return {0, kLargestGrid};
  return {start < 0 ? divide_up(-start, step) : 0, divide_up(limit - start, step)};
}

TracedRay trace(const Line& line, const Grid& grid) {
  // Pixel coordinates: `along` counts the ray's rows and `across` runs within them.
  const double half = grid.size / 2.0;
  double across = half + (line.source.x - grid.centre.x) / grid.pixel, d_across = line.direction.x;
  double along = half - (line.source.y - grid.centre.y) / grid.pixel, d_along = -line.direction.y;
  SiddonRay ray{};
  ray.transposed = std::abs(d_across) > std::abs(d_along);
  if (ray.transposed) {
    std::swap(across, along);
    std::swap(d_across, d_along);
  }
  const double slope = d_across / d_along, entry = across - along * slope + 1;
  if (!(std::abs(entry) < 2 * grid.size + 2)) return {ray, 0};

  if (grid.interpolated) {
    ray.step = std::int64_t(slope * kOnePixel);
    ray.span = kOnePixel;
    ray.start = std::int64_t((entry + (slope - 1) / 2) * kOnePixel);
  } else if (std::abs(slope) > kAngleTolerance) {
    ray.step = std::int64_t(slope * kOnePixel);
    ray.span = std::abs(ray.step);
    ray.start = std::int64_t(entry * kOnePixel) + std::min<std::int64_t>(ray.step, 0);
  } else {
    // Parallel to the pixel edges. A ray on an edge gives half its length to either side.
    const bool on_edge = std::abs(entry - std::round(entry)) < 1e-8;
    ray.span = 2;
    ray.start = std::int64_t((on_edge ? std::round(entry) : entry) * kOnePixel) - 1;
  }
  const auto [first, end] = rows_within(ray.start, ray.step, (grid.size + 1) * kOnePixel);
  ray.first_row = std::int16_t(std::min<Index>(first, grid.size));
  ray.end_row = std::int16_t(std::min<Index>(end, grid.size));
  return {ray, grid.pixel / (std::abs(d_along) * double(ray.span))};
}

template <class T, int N>
class Projector {
 public:
  Projector(const Context& context, const FanBeam& geometry, const Grid& grid,
            const Symmetry& symmetry, const SiddonKernels<T, N>& kernels)
      : context_(context),
        geometry_(geometry),
        grid_(grid),
        symmetry_(symmetry),
        kernels_(kernels),
        fan_(geometry.fan()),
        stride_(grid.size + 2 * kRowPadding),
        bands_(divide_up(grid.size, kBandRows<N>)),
        pixels_(uninitialised<Lanes<T, N>>(2 * grid.size * stride_)) {}

  void project(Index slices, const T* images, T* sinograms) {
    for (Index slice = 0; slice < slices; slice += symmetry_.slices_per_pass(N)) {
      const Index count = std::min<Index>(symmetry_.slices_per_pass(N), slices - slice);
      parallel_for(context_, 2 * bands_,
                   [&](Index i) { unfold(images + slice * grid_.pixels(), count, band(i)); });
      const Index column_blocks = divide_up(geometry_.columns, kBlockColumns);
      parallel_for(context_, divide_up(base_views(), kBlockViews) * column_blocks, [&](Index i) {
        project_block(i / column_blocks * kBlockViews, int(i % column_blocks) * kBlockColumns,
                      count, sinograms + slice * geometry_.views() * geometry_.columns);
      });
    }
  }

  void backproject(Index slices, const T* sinograms, T* images) {
    const Index columns = geometry_.columns, chunk = std::min(kViewChunk, base_views());
    const auto rays = uninitialised<SiddonRay>(chunk * columns);
    const auto values = uninitialised<Lanes<T, N>>(chunk * columns);
    std::vector<Spans> spans(chunk);
    for (Index slice = 0; slice < slices; slice += symmetry_.slices_per_pass(N)) {
      const Index count = std::min<Index>(symmetry_.slices_per_pass(N), slices - slice);
      for (Index first = 0; first < base_views(); first += chunk) {
        const Index views = std::min(chunk, base_views() - first);
        parallel_for(context_, views, [&](Index i) {
          spans[i] = load_view(first + i, sinograms + slice * geometry_.views() * columns, count,
                               &rays[i * columns], &values[i * columns]);
        });
        // Each task owns some rows, so no two threads add to one pixel.
        parallel_for(context_, 2 * bands_, [&](Index i) {
          if (first == 0) clear(band(i));
          for (Index view = 0; view < views; ++view) {
            const auto [begin, end] = spans[view][band(i).transposed];
            const Index at = view * columns + begin;
            if (begin < end) kernels_.scatter(band(i), &rays[at], end - begin, &values[at]);
          }
        });
      }
      symmetry_.fold<T, N>(
          context_, {{band(0).pixels, {1, stride_, 1}}, {band(bands_).pixels, {1, 1, stride_}}},
          count, images + slice * grid_.pixels());
    }
  }

 private:
  // Neighbouring rays of neighbouring views read much the same pixels.
  static constexpr Index kBlockViews = 16;
  static constexpr int kBlockColumns = 96;

  // The columns of a view that meet the image by rows, and those that meet its transpose.
  using Spans = std::array<std::pair<int, int>, 2>;

  const Context& context_;
  const FanBeam& geometry_;
  const Grid& grid_;
  const Symmetry& symmetry_;
  const SiddonKernels<T, N>& kernels_;
  const std::vector<Rotation> fan_;
  const Index stride_, bands_;
  const std::unique_ptr<Lanes<T, N>[]> pixels_;  // the padded image, then its padded transpose

  Index base_views() const { return Index(symmetry_.base_views().size()); }

  const Rotation& fan(Index view, int column) const {
    return fan_[(geometry_.varies_by_view() ? view * geometry_.columns : 0) + column];
  }

  Band<T, N> band(Index i) const {
    const bool transposed = i >= bands_;
    const int first = int(i % bands_) * kBandRows<N>;
    return {&pixels_[transposed * grid_.size * stride_ + kRowPadding - 1], stride_, first,
            std::min(first + kBandRows<N>, grid_.size), transposed};
  }

  void clear(const Band<T, N>& rows) const {
    std::fill_n(rows.pixels + 1 - kRowPadding + rows.first_row * stride_,
                (rows.end_row - rows.first_row) * stride_, Lanes<T, N>{});
  }

  void unfold(const T* images, Index slices, const Band<T, N>& rows) const {
    clear(rows);
    for (Index lane = 0; lane < slices * symmetry_.copies(); ++lane) {
      const T* const image = images + lane / symmetry_.copies() * grid_.pixels();
      Symmetry::Layout from = symmetry_.in_image(int(lane % symmetry_.copies()));
      if (rows.transposed) std::swap(from.row_step, from.column_step);
      for (Index column = 0; column < grid_.size; ++column) {
        for (Index row = rows.first_row; row < rows.end_row; ++row) {
          rows.pixels[row * stride_ + 1 + column].lane[lane] = image[from.at(row, column)];
        }
      }
    }
  }

  // Calls visit(lane, index in the sinograms) for each measured ray that a base ray stands for.
  template <class Visit>
  void each_copy(Index view, int column, Index slices, Visit visit) const {
    const int columns = geometry_.columns;
    for (const Symmetry::Member& member : symmetry_.base_views()[view].members) {
      const int stored = symmetry_.mirrored(member.copy) ? columns - 1 - column : column;
      for (Index slice = 0; slice < slices; ++slice) {
        visit(slice * symmetry_.copies() + member.copy,
              (slice * geometry_.views() + member.view) * columns + stored);
      }
    }
  }

  void project_block(Index first_view, int first_column, Index slices, T* sinograms) const {
    const Index views = std::min(kBlockViews, base_views() - first_view);
    const int columns = std::min(kBlockColumns, geometry_.columns - first_column);
    std::vector<SiddonRay> rays;
    std::vector<double> lengths;
    for (Index view = first_view; view < first_view + views; ++view) {
      const Rotation turn(symmetry_.base_views()[view].angle);
      for (int column = first_column; column < first_column + columns; ++column) {
        const TracedRay traced = trace(geometry_.line(turn, fan(view, column)), grid_);
        rays.push_back(traced.ray);
        lengths.push_back(traced.length);
      }
    }
    std::vector<Lanes<T, N>> sums(rays.size());
    for (Index i = 0; i < 2 * bands_; ++i) {
      kernels_.gather(band(i), rays.data(), views * columns, sums.data());
    }
    for (int i = 0; i < views * columns; ++i) {
      each_copy(
          first_view + i / columns, first_column + i % columns, slices,
          [&](Index lane, Index ray) { sinograms[ray] = T(sums[i].lane[lane] * lengths[i]); });
    }
  }

  Spans load_view(Index view, const T* sinograms, Index slices, SiddonRay* rays,
                  Lanes<T, N>* values) const {
    const Rotation turn(symmetry_.base_views()[view].angle);
    Spans spans{{{geometry_.columns, 0}, {geometry_.columns, 0}}};
    for (int column = 0; column < geometry_.columns; ++column) {
      const TracedRay traced = trace(geometry_.line(turn, fan(view, column)), grid_);
      rays[column] = traced.ray;
      if (traced.ray.first_row < traced.ray.end_row) {
        auto& [begin, end] = spans[traced.ray.transposed];
        begin = std::min(begin, column);
        end = column + 1;
      }
      values[column] = {};
      each_copy(view, column, slices, [&](Index lane, Index ray) {
        values[column].lane[lane] += T(sinograms[ray] * traced.length);
      });
    }
    return spans;
  }
};

// Calls use(projector) with the kernels that have the fewest lanes for these slices.
template <class T, class Use>
void with_projector(const Context& context, const FanBeam& geometry, const Grid& grid, Index slices,
                    Use use) {
  const Symmetry symmetry(geometry, grid, kAngleTolerance);
  const TomographyKernels& all = *context.simd->tomography;
  const auto with = [&](const auto& kernels) {
    use(Projector(context, geometry, grid, symmetry, kernels));
  };
  if constexpr (std::is_same_v<T, float>) {
    const Index images = slices * symmetry.copies();
    if (images <= 2) return with(all.siddon_two);
    if (images <= kFewImages) return with(all.siddon_few);
    with(all.siddon_float);
  } else {
    with(all.siddon_double);
  }
}

}  // namespace

template <class T>
void project(const Context& context, const FanBeam& geometry, const Grid& grid, Index slices,
             const T* images, T* sinograms) {
  with_projector<T>(context, geometry, grid, slices,
                    [&](auto projector) { projector.project(slices, images, sinograms); });
}

template <class T>
void backproject(const Context& context, const FanBeam& geometry, const Grid& grid, Index slices,
                 const T* sinograms, T* images) {
  with_projector<T>(context, geometry, grid, slices,
                    [&](auto projector) { projector.backproject(slices, sinograms, images); });
}

template void project(const Context&, const FanBeam&, const Grid&, Index, const float*, float*);
template void project(const Context&, const FanBeam&, const Grid&, Index, const double*, double*);
template void backproject(const Context&, const FanBeam&, const Grid&, Index, const float*, float*);
template void backproject(const Context&, const FanBeam&, const Grid&, Index, const double*,
                          double*);

}  // namespace spectralct
