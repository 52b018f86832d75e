// The virtual USRP's sample paths: what its FPGA and its mixers do to a stream.
#pragma once

#include "air_port.hpp"

#include <uhd/stream.hpp>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cmath>
#include <condition_variable>
#include <deque>
#include <memory>
#include <mutex>
#include <thread>

namespace pnc {

// One direction's settings. They must not change while the device streams.
struct Chain {
    double rate = 1e6;
    double lo = 0;
    double lo_phase = 0;
    double shift = 0; // the DSP's share of the centre frequency
};

// Zero means never.
struct Faults {
    int64_t late_every = 0;      // bursts
    int64_t underflow_every = 0; // bursts
    int64_t overflow_every = 0;  // packets
    double latency_s = 0;        // from the host to the device, when there is no air
};

// With no air address it hears silence, on the wall's clock. Times are in samples.
class Transceiver {
public:
    static constexpr size_t PACKET = 2000;
    Chain rx, tx;

    Transceiver(std::string air, uint8_t role, Faults faults)
        : _address(std::move(air)), _role(role), _faults(faults)
    {
    }

    ~Transceiver() { stop(); }

    void start()
    {
        std::lock_guard switching(_switching);
        if (_streaming) {
            return;
        }
        std::lock_guard lock(_mutex);
        if (!_address.empty()) {
            _air = std::make_unique<AirPort>(_address, _role, rx.rate, rx.lo + rx.shift);
        }
        _heard.clear();
        _queued = 0;
        _next.reset();
        _streaming = true;
        _pump = std::thread([this] { _air ? hear_the_air() : hear_silence(); });
    }

    void stop()
    {
        std::lock_guard switching(_switching);
        if (_streaming.exchange(false)) {
            _pump.join();
            std::lock_guard lock(_mutex);
            _air.reset();
            _changed.notify_all();
        }
    }

    uhd::time_spec_t time() const { return uhd::time_spec_t::from_ticks(now(), rx.rate); }

    // "joining", "open", "waiting: WHY", "closed" or "failed: WHY".
    std::string air_state()
    {
        std::lock_guard lock(_mutex);
        return _air_state;
    }

    size_t receive(std::complex<float>* out, size_t wanted, uhd::rx_metadata_t& md, double timeout)
    {
        md.reset();
        const auto deadline = after(timeout);
        std::unique_lock lock(_mutex);
        size_t count = 0;
        while (count < wanted && _changed.wait_until(lock, deadline, [&] { return _queued; })) {
            Packet& packet = _heard.front();
            const int64_t first = packet.time + packet.read;
            if (first != _next.value_or(first)) {
                if (!count) { // otherwise the next call reports it
                    _next = first;
                    md.error_code = uhd::rx_metadata_t::ERROR_CODE_OVERFLOW;
                }
                return count;
            }
            if (!count) {
                md.has_time_spec = true;
                md.time_spec = uhd::time_spec_t::from_ticks(first, rx.rate);
            }
            const size_t taken = std::min(wanted - count, packet.samples.size() - packet.read);
            std::copy_n(packet.samples.begin() + packet.read, taken, out + count);
            count += taken;
            _queued -= taken;
            _next = first + taken;
            if ((packet.read += taken) == packet.samples.size()) {
                _heard.pop_front();
            }
        }
        if (!count) {
            md.error_code = uhd::rx_metadata_t::ERROR_CODE_TIMEOUT;
        }
        return count;
    }

    // Gathers a burst, and sends it when its end comes.
    void send(const std::complex<float>* samples, size_t count, const uhd::tx_metadata_t& md)
    {
        if (_burst.empty()) {
            _start = md.has_time_spec ? md.time_spec.to_ticks(tx.rate) : now();
        }
        _burst.insert(_burst.end(), samples, samples + count);
        if (!_burst.empty() && (md.end_of_burst || _burst.size() > LONGEST_BURST)) {
            launch();
            _burst.clear();
        }
    }

    bool next_event(uhd::async_metadata_t& event, double timeout)
    {
        std::unique_lock lock(_mutex);
        if (!_changed.wait_until(lock, after(timeout), [&] { return !_events.empty(); })) {
            return false;
        }
        event = _events.front();
        _events.pop_front();
        return true;
    }

private:
    using Clock = std::chrono::steady_clock;
    using Event = uhd::async_metadata_t;
    static constexpr size_t BUFFER = 1 << 20;
    static constexpr size_t LONGEST_BURST = 1 << 24;
    static constexpr size_t MOST_EVENTS = 1000;
    static constexpr double LONGEST_STALL_S = 5;

    struct Packet {
        int64_t time;
        Samples samples;
        size_t read = 0;
    };

    static Clock::time_point after(double seconds)
    {
        return Clock::now() + std::chrono::microseconds(int64_t(1e6 * seconds));
    }

    static bool strikes(int64_t every, int64_t count) { return every && count % every == 0; }

    static void turn(Samples& samples, double radians)
    {
        const auto factor = std::complex<float>(std::polar(1.0, radians));
        for (auto& sample : samples) {
            sample *= factor;
        }
    }

    int64_t now() const
    {
        const std::chrono::duration<double> age = Clock::now() - _made;
        return _address.empty() ? int64_t(age.count() * rx.rate) : _air_time.load();
    }

    void launch()
    {
        // The DSP's oscillator starts each burst at zero; a steady one would have turned so far.
        const long double missed = static_cast<long double>(tx.shift) * _start / tx.rate;
        turn(_burst, tx.lo_phase - 2 * M_PI * double(std::fmod(missed, 1.0L)));

        std::unique_lock lock(_mutex);
        ++_bursts;
        if (strikes(_faults.late_every, _bursts)) { // as if the host had stalled
            _changed.wait_until(lock, after(LONGEST_STALL_S), [&] {
                return now() > _start || !_streaming;
            });
        } else if (strikes(_faults.underflow_every, _bursts)) {
            _burst.resize((_burst.size() + 1) / 2);
            post(Event::EVENT_CODE_UNDERFLOW);
        }
        if (_address.empty()) {
            const bool late = _start < now() + _faults.latency_s * tx.rate;
            post(late ? Event::EVENT_CODE_TIME_ERROR : Event::EVENT_CODE_BURST_ACK);
        } else if (_air && !_air->send_burst(_start, _burst)) { // the air judges what is late
            post(Event::EVENT_CODE_SEQ_ERROR);
        }
    }

    void post(Event::event_code_t code)
    {
        if (_events.size() == MOST_EVENTS) {
            _events.pop_front();
        }
        _events.push_back({0, true, time(), code, {}});
        _changed.notify_all();
    }

    void hear_the_air()
    {
        while (_streaming) {
            const auto message = _air->receive(20);
            if (!message) {
                continue;
            }
            std::lock_guard lock(_mutex);
            const std::string& body = message->body;
            if (message->kind == Kind::samples) {
                Samples samples(body.size() / sizeof(Samples::value_type));
                body.copy(reinterpret_cast<char*>(samples.data()), body.size() & ~size_t(7));
                _air_time = message->time + samples.size();
                queue(message->time, samples);
            } else if (message->kind == Kind::late) {
                post(Event::EVENT_CODE_TIME_ERROR);
            } else if (message->kind == Kind::welcome) {
                const bool paced = body != std::string(sizeof(double), '\0');
                _air_state = paced ? "open" : "failed: the air is in lock-step; give it --realtime";
                _air_time = message->time;
            } else if (message->kind == Kind::waiting) {
                _air_state = "waiting: " + printable(body);
            } else if (message->kind == Kind::failed) {
                _air_state = "failed: " + printable(body);
            } else if (message->kind == Kind::closed) {
                _air_state = "closed";
            }
        }
    }

    static std::string printable(std::string text)
    {
        text.resize(std::min<size_t>(text.size(), 500));
        std::replace_if(text.begin(), text.end(), [](char c) { return c < ' ' || c > '~'; }, '?');
        return text;
    }

    void hear_silence()
    {
        for (int64_t heard = now(); _streaming;) {
            std::this_thread::sleep_for(std::chrono::microseconds(250));
            const int64_t until = now(), count = std::min<int64_t>(until - heard, BUFFER);
            std::lock_guard lock(_mutex);
            queue(until - count, Samples(count));
            heard = until;
        }
    }

    // A packet that finds the buffer full is lost, and the host sees an overflow.
    void queue(int64_t time, const Samples& samples)
    {
        for (size_t first = 0; first < samples.size(); first += PACKET) {
            const size_t count = std::min(PACKET, samples.size() - first);
            if (!strikes(_faults.overflow_every, ++_packets) && _queued + count <= BUFFER) {
                Samples part(samples.begin() + first, samples.begin() + first + count);
                turn(part, -rx.lo_phase);
                _heard.push_back({time + int64_t(first), std::move(part)});
                _queued += count;
            }
        }
        _changed.notify_all();
    }

    const std::string _address;
    const uint8_t _role;
    const Faults _faults;
    const Clock::time_point _made = Clock::now();

    std::mutex _switching;
    std::atomic<bool> _streaming = false;
    std::atomic<int64_t> _air_time = 0;
    std::thread _pump;

    Samples _burst; // these two belong to the sending thread
    int64_t _start = 0;

    std::mutex _mutex; // guards all below
    std::condition_variable _changed;
    std::unique_ptr<AirPort> _air;
    std::string _air_state = "joining";
    std::deque<Packet> _heard;
    std::deque<Event> _events;
    std::optional<int64_t> _next;
    size_t _queued = 0;
    int64_t _bursts = 0, _packets = 0;
};

} // namespace pnc
