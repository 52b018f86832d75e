// What the virtual USRP is set to, and how it misbehaves. The air models the analogue habits.
#pragma once

#include "air_port.hpp"

namespace pnc {

constexpr size_t PACKET = 2000;
constexpr size_t BUFFER = 1 << 20;

// One direction's settings. Only the gain may change while the device streams.
struct Chain {
    double rate = 1e6;
    int64_t ticks = 1; // of the master clock, in a sample
    double lo = 0;
    double lo_phase = 0;
    double shift = 0;        // the DSP's share of the centre frequency
    int64_t tuning_word = 0; // the same, in 2^-32 of the master clock
    double gain_db = 0;
};

// Zero means never.
struct Faults {
    int64_t late_every = 0;      // bursts
    int64_t underflow_every = 0; // bursts
    int64_t overflow_every = 0;  // packets
    double latency_s = 0;        // from the host to the device, when there is no air
};

struct Habits {
    bool restarts = false;     // an overflow moves the receive grid and its oscillator
    double overflow_gap_s = 0; // before samples come again
    int64_t judged_packet = 0; // samples that are late together; zero for a whole burst
};

inline bool strikes(int64_t every, int64_t count) { return every && count % every == 0; }

inline void turn(Samples& samples, double radians)
{
    const auto factor = std::complex<float>(std::polar(1.0, radians));
    for (auto& sample : samples) {
        sample *= factor;
    }
}

} // namespace pnc
