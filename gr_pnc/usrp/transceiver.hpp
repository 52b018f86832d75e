// The virtual USRP's sample paths: what its FPGA and its mixers do to a stream.
#pragma once

#include "air_port.hpp"
#include "rx_buffer.hpp"
#include "settings.hpp"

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

// With no air address it hears silence, on the wall's clock. Times are in samples.
class Transceiver {
public:
    Chain rx, tx;

    Transceiver(std::string air, uint8_t role, Faults faults, Habits habits, unsigned seed)
        : _address(std::move(air)), _role(role), _faults(faults), _habits(habits)
        , _heard(faults.overflow_every, habits, seed)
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

    // The clock keeps its grid of samples. Bursts that it has now passed are dropped.
    void set_time(const uhd::time_spec_t& time)
    {
        std::lock_guard lock(_mutex);
        _set_by += time.to_ticks(rx.rate) - now();
    }

    void set_gain(Chain& chain, double db)
    {
        std::lock_guard lock(_mutex);
        chain.gain_db = db;
        if (_air_state == "open") {
            tell_the_air();
        }
    }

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
        while (count < wanted && _changed.wait_until(lock, deadline, [&] { return _heard.size(); })) {
            const size_t taken = _heard.read(out + count, wanted - count, rx.rate, md);
            if (!taken) {
                return count;
            }
            count += taken;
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
    static constexpr size_t LONGEST_BURST = 1 << 24;
    static constexpr size_t MOST_EVENTS = 1000;
    static constexpr double LONGEST_STALL_S = 5;
    static constexpr double CATCH_UP_S = 0.002;

    static Clock::time_point after(double seconds)
    {
        return Clock::now() + std::chrono::microseconds(int64_t(1e6 * seconds));
    }

    int64_t now() const
    {
        const std::chrono::duration<double> age = Clock::now() - _made;
        return _set_by + (_address.empty() ? int64_t(age.count() * rx.rate) : _air_time.load());
    }

    void launch()
    {
        // The DSP's oscillator starts each burst at zero; a steady one would have turned so far.
        // It has 32 bits, so the product may wrap, and stays exact on a clock at Unix time.
        const uint32_t missed = uint64_t(tx.tuning_word) * uint64_t(tx.ticks) * uint64_t(_start);
        turn(_burst, tx.lo_phase - 2 * M_PI * std::ldexp(missed, -32));

        std::unique_lock lock(_mutex);
        ++_bursts;
        if (_start < _last_start && now() < _last_start) {
            return; // bursts leave in order, so it waits behind one for a time yet to come
        }
        _last_start = _start;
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
        } else if (_air && !_air->send_burst(_start - _set_by, _burst)) { // the air judges lateness
            post(Event::EVENT_CODE_SEQ_ERROR);
        } else if (_habits.judged_packet) {
            _last_burst = _burst;
        }
    }

    // An X310 drops only the packets that are late, reports each, and sends the rest.
    void report_late(int64_t start)
    {
        post(Event::EVENT_CODE_TIME_ERROR);
        if (start != _last_start || _last_burst.empty()) {
            return;
        }
        const int64_t packet = _habits.judged_packet, size = _last_burst.size();
        int64_t dropped = packet;
        for (; dropped < size && start + dropped < now() + CATCH_UP_S * tx.rate; dropped += packet) {
            post(Event::EVENT_CODE_TIME_ERROR);
        }
        if (dropped < size) {
            const Samples rest(_last_burst.begin() + dropped, _last_burst.end());
            _air->send_burst(start + dropped - _set_by, rest);
        }
        _last_burst.clear();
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
                queue(message->time + _set_by, samples);
            } else if (message->kind == Kind::late) {
                report_late(message->time + _set_by);
            } else if (message->kind == Kind::welcome) {
                const bool paced = body != std::string(sizeof(double), '\0');
                _air_state = paced ? "open" : "failed: the air is in lock-step; give it --realtime";
                _air_time = message->time;
                tell_the_air();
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
            const int64_t until = now();
            const int64_t count = std::clamp<int64_t>(until - heard, 0, BUFFER);
            std::lock_guard lock(_mutex);
            queue(until - count, Samples(count));
            heard = until;
        }
    }

    void queue(int64_t time, const Samples& samples)
    {
        const double slip = _heard.slip();
        _heard.push(time, samples, rx);
        if (_heard.slip() != slip) {
            tell_the_air();
        }
        _changed.notify_all();
    }

    void tell_the_air()
    {
        if (_air) {
            _air->send_radio(tx.gain_db, rx.gain_db, _heard.slip());
        }
    }

    const std::string _address;
    const uint8_t _role;
    const Faults _faults;
    const Habits _habits;
    const Clock::time_point _made = Clock::now();

    std::mutex _switching;
    std::atomic<bool> _streaming = false;
    std::atomic<int64_t> _air_time = 0;
    std::atomic<int64_t> _set_by = 0; // how far the host has set the clock ahead of the air's
    std::thread _pump;

    Samples _burst; // these two belong to the sending thread
    int64_t _start = 0;

    std::mutex _mutex; // guards all below
    std::condition_variable _changed;
    std::unique_ptr<AirPort> _air;
    std::string _air_state = "joining";
    RxBuffer _heard;
    std::deque<Event> _events;
    Samples _last_burst;
    int64_t _bursts = 0, _last_start = INT64_MIN;
};

} // namespace pnc
