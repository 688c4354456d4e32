// SPDX-License-Identifier: GPL-3.0-or-later
#include "gnuradio/epfft/angles.h"

#include <algorithm>
#include <cmath>
#include <vector>

namespace epfft {
namespace {

using std::size_t;
constexpr double kDiffuse = 1e-6, kLeastProduct = 1e-100;

// The filtered angle and ramp, and their precision.
struct State {
    double angle, ramp, known;
};

struct Model {
    double walk, cost, drift, drift_var;
};

Model Filter(const SmoothAngles& k, size_t row, double walk, std::vector<State>& states) {
    State state{0, 0, 0};
    // The cost takes the log of what each step keeps of the variance. Their product needs far fewer.
    double ahead = kDiffuse, cost = 0, cross = 0, ramp = kDiffuse, kept = 1;
    for (size_t t = 0; t < k.length; ++t) {
        state.known = ahead + k.precision[row][t];
        const double var = 1 / state.known, gain = k.precision[row][t] * var, weight = ahead * gain;
        const double surprise = k.measured[row][t] - state.angle, rise = static_cast<double>(t) - state.ramp;
        if ((kept *= ahead * var) < kLeastProduct) cost -= std::log(kept), kept = 1;
        cost += weight * surprise * surprise, cross += weight * surprise * rise, ramp += weight * rise * rise;
        state.angle += gain * surprise, state.ramp += gain * rise;
        states[t] = state;
        ahead = state.known / (1 + walk * state.known);
    }
    cost -= std::log(kept);
    const double score = std::max(cross * cross / (ramp * k.threshold), 1.0),
                 drift_var = (1 - 1 / score) / ramp;
    return {walk, cost - k.threshold * (score - 1) + std::log(score), cross * drift_var, drift_var};
}

}  // namespace

void run(const SmoothAngles& k) {
    std::vector<State> states(k.length), trial(k.length);
    for (size_t row = 0; row < k.batch; ++row) {
        Model best = Filter(k, row, k.walks[row][0], states);
        for (size_t choice = 1; choice < k.choices; ++choice) {
            Model model = Filter(k, row, k.walks[row][choice], trial);
            model.cost += k.threshold;
            if (model.cost < best.cost) best = model, states.swap(trial);
        }

        State later = states.back();
        double var = 1 / later.known;
        for (size_t t = k.length; t-- > 0;) {
            if (t + 1 < k.length) {
                const double gain = 1 / (1 + best.walk * states[t].known);
                later.angle = states[t].angle + gain * (later.angle - states[t].angle);
                later.ramp = states[t].ramp + gain * (later.ramp - states[t].ramp);
                var = gain * (best.walk + gain * var);
            }
            const double unexplained = static_cast<double>(t) - later.ramp;
            k.angles[row][t] = later.angle + best.drift * unexplained;
            k.var[row][t] = var + best.drift_var * unexplained * unexplained;
        }
    }
}

}  // namespace epfft
