// The virtual USRP's receive buffer, and its model of overflows.
#pragma once

#include "settings.hpp"

#include <uhd/types/metadata.hpp>

#include <algorithm>
#include <cmath>
#include <deque>
#include <utility>

namespace pnc {

// A queue of received packets that the host has not yet read. Times are in samples.
class RxBuffer {
public:
    // Create an empty buffer that loses every `overflow_every`-th packet, or none if that is zero.
    RxBuffer(int64_t overflow_every, Impairments impairments, unsigned seed)
        : _overflow_every(overflow_every), _impairments(impairments), _random(seed)
    {
    }

    // Return the number of samples that wait to be read.
    size_t size() const { return _queued_samples; }

    // Return the fraction of a sample by which the receiver samples later than whole sample times.
    double slip() const { return _slip; }

    // Discard all packets, so that a new stream can start at any time.
    void clear()
    {
        _packets.clear();
        _queued_samples = 0;
        _next_push_time.reset();
        _next_read_time.reset();
    }

    // Cut the samples that begin at `time` into packets, apply the phases of the receiver's
    // oscillators, and queue them. A packet is lost if the buffer is full.
    void push(int64_t time, const Samples& samples, const Chain& rx)
    {
        const int64_t jump = time - _next_push_time.value_or(time);
        _next_push_time = time + samples.size();
        // A clock step causes no error code. Only the packets' times show it.
        _lost |= jump > 0 && jump < MAX_LOSS_S * rx.rate;
        for (size_t first = 0; first < samples.size(); first += PACKET_SAMPLES) {
            const size_t count = std::min(PACKET_SAMPLES, samples.size() - first);
            if (_samples_to_drop > 0) {
                _samples_to_drop -= count;
            } else if (fault_is_due(_overflow_every, ++_packet_count)
                       || _queued_samples + count > BUFFER_SAMPLES) {
                overflow(rx);
            } else {
                Samples part(samples.begin() + first, samples.begin() + first + count);
                rotate_phase(part, _dsp_phase - rx.lo_phase);
                _packets.push_back({time + int64_t(first), _slip, _lost, std::move(part)});
                _queued_samples += count;
                _lost = false;
            }
        }
    }

    // Copy up to `wanted` samples from the first packet to `out`, and return their number. The
    // buffer must not be empty. If `md` has no time yet, it receives that of the first sample.
    // Return zero if the packet does not continue the samples that `md` describes, or if it follows
    // a loss, which `md` then reports as an overflow.
    size_t read(std::complex<float>* out, size_t wanted, double rate, uhd::rx_metadata_t& md)
    {
        Packet& packet = _packets.front();
        const int64_t first = packet.time + packet.read;
        if (md.has_time_spec && first != _next_read_time) {
            return 0;
        }
        if (std::exchange(packet.follows_loss, false)) {
            md.error_code = uhd::rx_metadata_t::ERROR_CODE_OVERFLOW;
            return 0;
        }
        if (!md.has_time_spec) {
            md.has_time_spec = true;
            md.time_spec = uhd::time_spec_t::from_ticks(first, rate) + packet.slip / rate;
        }
        const size_t taken = std::min(wanted, packet.samples.size() - packet.read);
        std::copy_n(packet.samples.begin() + packet.read, taken, out);
        _queued_samples -= taken;
        _next_read_time = first + taken;
        if ((packet.read += taken) == packet.samples.size()) {
            _packets.pop_front();
        }
        return taken;
    }

private:
    // A forward jump in time counts as lost samples below this limit, and as a clock step above it.
    static constexpr double MAX_LOSS_S = 5;

    // A run of consecutive samples on its way to the host.
    struct Packet {
        int64_t time;      // The time of the first sample, in samples.
        double slip;       // The sampling offset, as a fraction of a sample.
        bool follows_loss; // Whether an overflow must be reported before this packet is read.
        Samples samples;
        size_t read = 0;   // The number of samples that the host has already read.
    };

    // Record a loss and start the model's gap. If the model restarts its down-converter, draw a new
    // sampling offset, in whole master clock ticks, and a new oscillator phase.
    void overflow(const Chain& rx)
    {
        if (_impairments.restarts_on_overflow && !_lost) {
            _slip = double(int64_t(_random() % rx.ticks) - rx.ticks / 2) / rx.ticks;
            _dsp_phase = std::uniform_real_distribution(-M_PI, M_PI)(_random);
        }
        _samples_to_drop = int64_t(_impairments.overflow_gap_s * rx.rate);
        _lost = true;
    }

    const int64_t _overflow_every;
    const Impairments _impairments;
    std::mt19937 _random;
    std::deque<Packet> _packets;
    std::optional<int64_t> _next_push_time; // The time that follows the last sample pushed.
    std::optional<int64_t> _next_read_time; // The time that follows the last sample read.
    size_t _queued_samples = 0;
    int64_t _packet_count = 0;
    int64_t _samples_to_drop = 0; // The rest of the gap that follows an overflow.
    bool _lost = false;           // Whether samples were lost since the last packet was queued.
    double _slip = 0;
    double _dsp_phase = 0; // The phase of the down-converter's oscillator, in radians.
};

} // namespace pnc
