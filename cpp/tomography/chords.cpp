#include "tomography/chords.hpp"

#include <algorithm>

namespace spectralct {
namespace {

struct Chord {
  double entry, exit;
  int material;
};

// An ellipse as seen from one source, in the frame that makes it the unit circle.
class UnitCircle {
 public:
  UnitCircle(const Ellipse& ellipse, const Point& source) : material_(ellipse.material) {
    const Turn turn(ellipse.angle);
    first_ = {turn.cos / ellipse.first_radius, turn.sin / ellipse.first_radius};
    second_ = {-turn.sin / ellipse.second_radius, turn.cos / ellipse.second_radius};
    source_ = map({source.x - ellipse.centre.x, source.y - ellipse.centre.y});
  }

  void add_chord(const Point& direction, std::vector<Chord>& hits) const {
    const Point d = map(direction);
    const double speed = d.x * d.x + d.y * d.y, miss = source_.x * d.y - source_.y * d.x;
    if (speed <= miss * miss) return;
    const double middle = -(source_.x * d.x + source_.y * d.y) / speed;
    const double half = std::sqrt(speed - miss * miss) / speed;
    hits.push_back({middle - half, middle + half, material_});
  }

 private:
  int material_;
  Point first_, second_, source_;

  Point map(const Point& p) const {
    return {first_.x * p.x + first_.y * p.y, second_.x * p.x + second_.y * p.y};
  }
};

// Gives each stretch between two boundaries to the last chord that covers it.
void add_visible(const std::vector<Chord>& hits, std::vector<double>& boundaries, double* paths) {
  boundaries.clear();
  for (const Chord& hit : hits) boundaries.insert(boundaries.end(), {hit.entry, hit.exit});
  std::sort(boundaries.begin(), boundaries.end());
  for (std::size_t i = 1; i < boundaries.size(); ++i) {
    const auto top = std::find_if(hits.rbegin(), hits.rend(), [&](const Chord& hit) {
      return hit.entry <= boundaries[i - 1] && hit.exit >= boundaries[i];
    });
    if (top != hits.rend()) paths[top->material] += boundaries[i] - boundaries[i - 1];
  }
}

}  // namespace

void chords(const Context& context, const FanBeam& geometry, const std::vector<Ellipse>& ellipses,
            int subrays, int materials, double* paths) {
  const std::vector<Turn> fan = geometry.fan(subrays);
  parallel_for(context, geometry.views(), [&](Index view) {
    const Turn turn(geometry.angles[view]);
    std::vector<UnitCircle> circles;
    for (const Ellipse& ellipse : ellipses) {
      circles.emplace_back(ellipse, geometry.line(turn, fan[0]).source);
    }
    std::vector<Chord> hits;
    std::vector<double> boundaries;
    double* out = paths + view * Index(fan.size()) * materials;
    for (const Turn& ray : fan) {
      const Point direction = geometry.line(turn, ray).direction;
      hits.clear();
      for (const UnitCircle& circle : circles) circle.add_chord(direction, hits);
      std::fill_n(out, materials, 0.0);
      add_visible(hits, boundaries, out);
      out += materials;
    }
  });
}

}  // namespace spectralct
