// Packets on their way to the host, and what an overflow does to them.
#pragma once

#include "settings.hpp"

#include <uhd/types/metadata.hpp>

#include <algorithm>
#include <cmath>
#include <deque>
#include <utility>

namespace pnc {

class RxBuffer {
public:
    RxBuffer(int64_t overflow_every, Habits habits, unsigned seed)
        : _overflow_every(overflow_every), _habits(habits), _random(seed)
    {
    }

    size_t size() const { return _queued; }

    // The part of a sample by which the receiver samples later than whole times.
    double slip() const { return _slip; }

    void clear()
    {
        _packets.clear();
        _queued = 0;
        _pushed.reset();
        _next.reset();
    }

    // A packet that finds the buffer full is lost.
    void push(int64_t time, const Samples& samples, const Chain& rx)
    {
        const int64_t jump = time - _pushed.value_or(time);
        _pushed = time + samples.size();
        // A clock that is set gives no error: only the packets' times show it.
        _lost |= jump > 0 && jump < LONGEST_LOSS_S * rx.rate;
        for (size_t first = 0; first < samples.size(); first += PACKET) {
            const size_t count = std::min(PACKET, samples.size() - first);
            if (_deaf_for > 0) {
                _deaf_for -= count;
            } else if (strikes(_overflow_every, ++_count) || _queued + count > BUFFER) {
                overflow(rx);
            } else {
                Samples part(samples.begin() + first, samples.begin() + first + count);
                turn(part, _dsp_phase - rx.lo_phase);
                _packets.push_back({time + int64_t(first), _slip, _lost, std::move(part)});
                _queued += count;
                _lost = false;
            }
        }
    }

    // From one packet. Nothing if it does not follow what `md` already describes, or after a loss.
    size_t read(std::complex<float>* out, size_t wanted, double rate, uhd::rx_metadata_t& md)
    {
        Packet& packet = _packets.front();
        const int64_t first = packet.time + packet.read;
        if (md.has_time_spec && first != _next) {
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
        _queued -= taken;
        _next = first + taken;
        if ((packet.read += taken) == packet.samples.size()) {
            _packets.pop_front();
        }
        return taken;
    }

private:
    static constexpr double LONGEST_LOSS_S = 5; // a longer jump of the air's time is a step

    struct Packet {
        int64_t time;
        double slip;
        bool follows_loss;
        Samples samples;
        size_t read = 0;
    };

    void overflow(const Chain& rx)
    {
        if (_habits.restarts && !_lost) {
            _slip = double(int64_t(_random() % rx.ticks) - rx.ticks / 2) / rx.ticks;
            _dsp_phase = std::uniform_real_distribution(-M_PI, M_PI)(_random);
        }
        _deaf_for = int64_t(_habits.overflow_gap_s * rx.rate);
        _lost = true;
    }

    const int64_t _overflow_every;
    const Habits _habits;
    std::mt19937 _random;
    std::deque<Packet> _packets;
    std::optional<int64_t> _pushed, _next;
    size_t _queued = 0;
    int64_t _count = 0, _deaf_for = 0;
    bool _lost = false;
    double _slip = 0, _dsp_phase = 0;
};

} // namespace pnc
