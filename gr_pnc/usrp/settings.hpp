// The virtual USRP's settings, injected faults and digital hardware impairments.
// The channel emulator models the analogue impairments.
#pragma once

#include "air_port.hpp"

namespace pnc {

constexpr size_t PACKET_SAMPLES = 2000;    // The maximum number of samples in one packet.
constexpr size_t BUFFER_SAMPLES = 1 << 20; // The receive buffer overflows beyond this size.

// The settings of the transmit or the receive chain. Only the gain may change while it streams.
struct Chain {
    double rate = 1e6;       // The sample rate, in samples per second.
    int64_t ticks = 1;       // The master clock's ticks per sample.
    double lo = 0;           // The frequency of the local oscillator (LO), in Hz.
    double lo_phase = 0;     // The LO's phase in radians, which is random after each tuning.
    double shift = 0;        // The DSP's part of the centre frequency, in Hz.
    int64_t tuning_word = 0; // The same shift, in units of 2^-32 of the master clock rate.
    double gain_db = 0;
};

// The faults that the user injects through the device arguments. Zero turns a fault off.
struct Faults {
    int64_t late_every = 0;      // Every Nth burst is late.
    int64_t underflow_every = 0; // Every Nth burst is cut in half.
    int64_t overflow_every = 0;  // Every Nth received packet is lost.
    double latency_s = 0;        // The delay from host to device, if there is no channel emulator.
};

// How one USRP model behaves after an overflow or a late burst.
struct Impairments {
    // Whether an overflow moves the receiver's sampling instants and its DSP oscillator's phase.
    bool restarts_on_overflow = false;
    // The time after an overflow during which no samples arrive.
    double overflow_gap_s = 0;
    // The size of the packets that are each judged late or on time. Zero judges whole bursts.
    int64_t late_packet_samples = 0;
};

// Return whether a fault with the period `every` hits burst or packet number `count`.
inline bool fault_is_due(int64_t every, int64_t count) { return every && count % every == 0; }

// Multiply the samples in place by exp(j * radians).
inline void rotate_phase(Samples& samples, double radians)
{
    const auto factor = std::complex<float>(std::polar(1.0, radians));
    for (auto& sample : samples) {
        sample *= factor;
    }
}

} // namespace pnc
