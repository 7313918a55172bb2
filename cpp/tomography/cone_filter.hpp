// From cone-beam projections to filtered lines along the axis: the roll is taken out, and a helix
// is rebinned to parallel fans.
#pragma once

#include "tomography/filter.hpp"
#include "tomography/lines.hpp"

namespace spectralct {

// [channel][view][row][column], with strides in elements. Columns lie side by side.
struct ProjectionBlock {
  const float* data;
  Index channels, views, rows, columns;
  Index channel_stride, view_stride, row_stride;
};

// A filtered row has `before` samples of zero, those that `weights` has, and `after` more.
struct ConeFiltering {
  int before = 0, after = 0, rows = 0;
  std::vector<double> taps;
  std::vector<float> weights;         // [row][sample]
  std::vector<double> first_rows;     // [column]: where row 0 lies among the block's rows
  std::vector<double> sample_shifts;  // [row]: how far it is moved; or empty
  std::vector<double> view_weights;   // [view]
  bool squared = false;               // square all those weights, to carry a variance

  // A short scan, for Parker's weights: its length, each view's angle from its start, and the fan.
  double arc = 0;
  std::vector<double> arc_positions, fan_angles;

  // To rebin: where each sample lies among the block's columns, and among its views.
  std::vector<double> source_columns;  // [sample]
  std::vector<float> source_views;     // [view][sample]

  Index samples() const { return Index(weights.size()) / rows; }
  Index width() const { return before + samples() + after; }
};

class ConeFilter {
 public:
  ConeFilter(const Context& context, const ProjectionBlock& block, const ConeFiltering& plan);

  // Fills lines [view][sample][channel], where the samples are a zero, the width and two zeros.
  void run(const std::vector<Index>& views, const Lines<float>& lines) const;

 private:
  using Rows = Lanes<float, kLineUnit>;
  const Context& context_;
  const ProjectionBlock& block_;
  const ConeFiltering& plan_;
  const Filter filter_;
  const Index groups_;              // of kLineUnit rows
  std::vector<Rows> weights_;       // [group][sample]
  std::vector<Rows> turns_;         // [group][frequency][cos, sin]
  std::unique_ptr<Rows[]> staged_;  // to rebin from: [channel][group][view][column]

  void make_turns();
  void load(Index channel, Index group, Index view, Rows* out) const;
  void rebin(Index channel, Index group, Index view, Rows* out) const;
  void weigh(Index group, Index view, Rows* row) const;
};

}  // namespace spectralct
