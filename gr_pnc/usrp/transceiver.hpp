// The virtual USRP's sample paths, which model what its FPGA and its mixers do to a stream.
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

// One virtual radio's clock, transmit path and receive path. Times are in samples. If it has no
// channel emulator's address, it receives silence, and its clock follows the wall clock.
class Transceiver {
public:
    Chain rx;
    Chain tx;

    // Create a stopped radio. `air` is the channel emulator's ZMQ address, or is empty.
    Transceiver(
        std::string air, uint8_t role, Faults faults, Impairments impairments, unsigned seed)
        : _address(std::move(air)), _role(role), _faults(faults), _impairments(impairments)
        , _rx_buffer(faults.overflow_every, impairments, seed)
    {
    }

    ~Transceiver() { stop(); }

    // Connect to the channel emulator, if there is one, and start the receive thread.
    void start()
    {
        std::lock_guard switching(_start_stop_mutex);
        if (_streaming) {
            return;
        }
        std::lock_guard lock(_mutex);
        if (!_address.empty()) {
            _air = std::make_unique<AirPort>(_address, _role, rx.rate, rx.lo + rx.shift);
        }
        _rx_buffer.clear();
        _streaming = true;
        _receive_thread =
            std::thread([this] { _air ? receive_from_emulator() : receive_silence(); });
    }

    // Stop the receive thread, and leave the channel emulator.
    void stop()
    {
        std::lock_guard switching(_start_stop_mutex);
        if (_streaming.exchange(false)) {
            _receive_thread.join();
            std::lock_guard lock(_mutex);
            _air.reset();
            _changed.notify_all();
        }
    }

    // Return the time of the radio's clock.
    uhd::time_spec_t time() const { return uhd::time_spec_t::from_ticks(now(), rx.rate); }

    // Set the clock, to the nearest whole sample. Bursts whose time has then passed are dropped.
    void set_time(const uhd::time_spec_t& time)
    {
        std::lock_guard lock(_mutex);
        _clock_offset += time.to_ticks(rx.rate) - now();
    }

    // Set the gain of `rx` or `tx` in dB, and report it to the channel emulator.
    void set_gain(Chain& chain, double db)
    {
        std::lock_guard lock(_mutex);
        chain.gain_db = db;
        if (_air_state == "open") {
            send_radio_state();
        }
    }

    // Return the state of the connection to the channel emulator: "joining", "open", "waiting:
    // REASON", "closed" or "failed: REASON".
    std::string air_state()
    {
        std::lock_guard lock(_mutex);
        return _air_state;
    }

    // Copy up to `wanted` consecutive samples to `out` within `timeout` seconds, and return their
    // number. `md` receives the first sample's time, and any overflow or timeout.
    size_t receive(std::complex<float>* out, size_t wanted, uhd::rx_metadata_t& md, double timeout)
    {
        md.reset();
        const auto deadline = deadline_after(timeout);
        std::unique_lock lock(_mutex);
        size_t count = 0;
        const auto has_samples = [&] { return _rx_buffer.size(); };
        while (count < wanted && _changed.wait_until(lock, deadline, has_samples)) {
            const size_t taken = _rx_buffer.read(out + count, wanted - count, rx.rate, md);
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

    // Append samples to the current burst, and transmit the burst once it is complete.
    void send(const std::complex<float>* samples, size_t count, const uhd::tx_metadata_t& md)
    {
        if (_burst.empty()) {
            _start = md.has_time_spec ? md.time_spec.to_ticks(tx.rate) : now();
        }
        _burst.insert(_burst.end(), samples, samples + count);
        if (!_burst.empty() && (md.end_of_burst || _burst.size() > MAX_BURST_SAMPLES)) {
            transmit_burst();
            _burst.clear();
        }
    }

    // Fetch the oldest transmit event, or return false if none comes within `timeout` seconds.
    bool next_event(uhd::async_metadata_t& event, double timeout)
    {
        std::unique_lock lock(_mutex);
        const auto has_event = [&] { return !_events.empty(); };
        if (!_changed.wait_until(lock, deadline_after(timeout), has_event)) {
            return false;
        }
        event = _events.front();
        _events.pop_front();
        return true;
    }

private:
    using Clock = std::chrono::steady_clock;
    using Event = uhd::async_metadata_t;
    // A burst that grows beyond this size is transmitted without waiting for its end.
    static constexpr size_t MAX_BURST_SAMPLES = 1 << 24;
    // If so many events are unread, each new one replaces the oldest.
    static constexpr size_t MAX_EVENTS = 1000;
    // The maximum wall-clock time for which an injected fault holds a burst back.
    static constexpr double MAX_STALL_S = 5;
    // The rest of a late burst starts at least this far ahead. A longer time would drop more
    // packets, and with a shorter one the rest could be late too.
    static constexpr double CATCH_UP_S = 0.002;

    // Return the wall-clock time that lies `seconds` ahead.
    static Clock::time_point deadline_after(double seconds)
    {
        return Clock::now() + std::chrono::microseconds(int64_t(1e6 * seconds));
    }

    // Return the time of the radio's clock, in samples.
    int64_t now() const
    {
        const std::chrono::duration<double> age = Clock::now() - _created_at;
        const int64_t time = _address.empty() ? int64_t(age.count() * rx.rate) : _air_time.load();
        return _clock_offset + time;
    }

    // Apply the oscillators' phases and any injected fault to the collected burst, and send it to
    // the channel emulator. Without an emulator, only report whether the burst was on time.
    void transmit_burst()
    {
        // The DSP's oscillator restarts at phase zero for each burst, so the burst lacks the phase
        // that a free-running oscillator would have reached. That phase is in 2^-32 of a turn. The
        // product may therefore wrap, and stays exact even on a clock at Unix time.
        const uint32_t steady_phase =
            uint64_t(tx.tuning_word) * uint64_t(tx.ticks) * uint64_t(_start);
        rotate_phase(_burst, tx.lo_phase - 2 * M_PI * std::ldexp(steady_phase, -32));

        std::unique_lock lock(_mutex);
        ++_burst_count;
        if (_start < _last_start && now() < _last_start) {
            // Bursts leave in order. This one would wait behind a later one, so it is dropped.
            return;
        }
        _last_start = _start;
        if (fault_is_due(_faults.late_every, _burst_count)) {
            // Hold the burst until its time has passed, as if the host had stalled.
            _changed.wait_until(lock, deadline_after(MAX_STALL_S), [&] {
                return now() > _start || !_streaming;
            });
        } else if (fault_is_due(_faults.underflow_every, _burst_count)) {
            _burst.resize((_burst.size() + 1) / 2);
            post_event(Event::EVENT_CODE_UNDERFLOW);
        }
        if (_address.empty()) {
            const bool late = _start < now() + _faults.latency_s * tx.rate;
            post_event(late ? Event::EVENT_CODE_TIME_ERROR : Event::EVENT_CODE_BURST_ACK);
        } else if (_air && !_air->send_burst(_start - _clock_offset, _burst)) {
            // The emulator refused the burst. It reports a late burst separately, in a message.
            post_event(Event::EVENT_CODE_SEQ_ERROR);
        } else if (_impairments.late_packet_samples) {
            _last_burst = _burst;
        }
    }

    // Report that the burst at `start` was late. An X310 drops only the packets that are late,
    // reports each of them, and sends the rest of the burst.
    void report_late(int64_t start)
    {
        post_event(Event::EVENT_CODE_TIME_ERROR);
        if (start != _last_start || _last_burst.empty()) {
            return;
        }
        const int64_t packet = _impairments.late_packet_samples;
        const int64_t size = _last_burst.size();
        int64_t dropped = packet;
        while (dropped < size && start + dropped < now() + CATCH_UP_S * tx.rate) {
            post_event(Event::EVENT_CODE_TIME_ERROR);
            dropped += packet;
        }
        if (dropped < size) {
            const Samples rest(_last_burst.begin() + dropped, _last_burst.end());
            _air->send_burst(start + dropped - _clock_offset, rest);
        }
        _last_burst.clear();
    }

    // Queue a transmit event with the current time. The caller holds `_mutex`.
    void post_event(Event::event_code_t code)
    {
        if (_events.size() == MAX_EVENTS) {
            _events.pop_front();
        }
        _events.push_back({0, true, time(), code, {}});
        _changed.notify_all();
    }

    // Handle the channel emulator's messages until streaming stops. This is the receive thread.
    void receive_from_emulator()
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
                queue(message->time + _clock_offset, samples);
            } else if (message->kind == Kind::late) {
                report_late(message->time + _clock_offset);
            } else if (message->kind == Kind::welcome) {
                // The body is the emulator's speed, which is zero in lock-step.
                const bool real_time = body != std::string(sizeof(double), '\0');
                _air_state = real_time
                    ? "open"
                    : "failed: the channel emulator runs in lock-step; start it with --realtime";
                _air_time = message->time;
                send_radio_state();
            } else if (message->kind == Kind::waiting) {
                _air_state = "waiting: " + printable(body);
            } else if (message->kind == Kind::failed) {
                _air_state = "failed: " + printable(body);
            } else if (message->kind == Kind::closed) {
                _air_state = "closed";
            }
        }
    }

    // Return up to 500 characters of the text, with '?' for all that are not printable ASCII.
    static std::string printable(std::string text)
    {
        text.resize(std::min<size_t>(text.size(), 500));
        std::replace_if(text.begin(), text.end(), [](char c) { return c < ' ' || c > '~'; }, '?');
        return text;
    }

    // Queue zeros at the sample rate until streaming stops. This is the receive thread if there is
    // no channel emulator.
    void receive_silence()
    {
        for (int64_t queued_until = now(); _streaming;) {
            std::this_thread::sleep_for(std::chrono::microseconds(250));
            const int64_t until = now();
            const int64_t count = std::clamp<int64_t>(until - queued_until, 0, BUFFER_SAMPLES);
            std::lock_guard lock(_mutex);
            queue(until - count, Samples(count));
            queued_until = until;
        }
    }

    // Buffer received samples that begin at `time`, and wake the reader. If an overflow has moved
    // the sampling offset, tell the channel emulator. The caller holds `_mutex`.
    void queue(int64_t time, const Samples& samples)
    {
        const double slip = _rx_buffer.slip();
        _rx_buffer.push(time, samples, rx);
        if (_rx_buffer.slip() != slip) {
            send_radio_state();
        }
        _changed.notify_all();
    }

    // Report the gains and the sampling offset to the channel emulator, if it is connected.
    void send_radio_state()
    {
        if (_air) {
            _air->send_radio(tx.gain_db, rx.gain_db, _rx_buffer.slip());
        }
    }

    const std::string _address;
    const uint8_t _role;
    const Faults _faults;
    const Impairments _impairments;
    const Clock::time_point _created_at = Clock::now();

    std::mutex _start_stop_mutex; // It keeps `start` and `stop` from running together.
    std::atomic<bool> _streaming = false;
    std::atomic<int64_t> _air_time = 0;     // The emulator's latest time, in samples.
    std::atomic<int64_t> _clock_offset = 0; // How far the host has set the clock ahead of it.
    std::thread _receive_thread;

    // The burst that is being collected, and its start time. Only the sending thread uses them.
    Samples _burst;
    int64_t _start = 0;

    std::mutex _mutex; // It guards all members below.
    std::condition_variable _changed;
    std::unique_ptr<AirPort> _air;
    std::string _air_state = "joining";
    RxBuffer _rx_buffer;
    std::deque<Event> _events;
    Samples _last_burst; // It is kept so that the rest of a late burst can be sent.
    int64_t _burst_count = 0;
    int64_t _last_start = INT64_MIN;
};

} // namespace pnc
