// The virtual USRP's receive and transmit streamers, which adapt UHD's interface to `Transceiver`.
#pragma once

#include "transceiver.hpp"

#include <uhd/exception.hpp>

namespace uhd::rfnoc {
struct action_info;
}

namespace pnc {

// UHD 4.8 adds pure virtual methods for actions, and a later release adds `get_stream_info`. Our
// versions lack `override`, so that they also build against releases without them.
using Action = std::shared_ptr<uhd::rfnoc::action_info>;

// The stream of received samples. It has one channel, of complex floats.
class RxStreamer : public uhd::rx_streamer {
public:
    explicit RxStreamer(std::shared_ptr<Transceiver> radio) : _radio(std::move(radio)) {}
    size_t get_num_channels() const override { return 1; }
    size_t get_max_num_samps() const override { return PACKET_SAMPLES; }

    // Receive up to `count` samples within `timeout` seconds, and return their number.
    size_t recv(const buffs_type& buffers, size_t count, uhd::rx_metadata_t& md, double timeout,
        bool one_packet) override
    {
        const size_t wanted = one_packet ? std::min(count, PACKET_SAMPLES) : count;
        return _radio->receive(static_cast<std::complex<float>*>(buffers[0]), wanted, md, timeout);
    }

    // Start or stop continuous streaming. Any other stream mode is an error.
    void issue_stream_cmd(const uhd::stream_cmd_t& command) override
    {
        if (command.stream_mode == uhd::stream_cmd_t::STREAM_MODE_START_CONTINUOUS) {
            _radio->start();
        } else if (command.stream_mode == uhd::stream_cmd_t::STREAM_MODE_STOP_CONTINUOUS) {
            _radio->stop();
        } else {
            throw uhd::not_implemented_error("the virtual USRP only streams continuously");
        }
    }

    void post_input_action(const Action&, const size_t) {}
    uhd::device_addr_t get_stream_info(const size_t) const { return {}; }

private:
    std::shared_ptr<Transceiver> _radio;
};

// The stream of bursts to transmit. It has one channel, of complex floats.
class TxStreamer : public uhd::tx_streamer {
public:
    explicit TxStreamer(std::shared_ptr<Transceiver> radio) : _radio(std::move(radio)) {}
    size_t get_num_channels() const override { return 1; }
    size_t get_max_num_samps() const override { return PACKET_SAMPLES; }

    // Append `count` samples to the current burst. All of them are always accepted.
    size_t send(
        const buffs_type& buffers, size_t count, const uhd::tx_metadata_t& md, double) override
    {
        _radio->send(static_cast<const std::complex<float>*>(buffers[0]), count, md);
        return count;
    }

    // Fetch the next transmit event, or return false after `timeout` seconds.
    bool recv_async_msg(uhd::async_metadata_t& event, double timeout) override
    {
        return _radio->next_event(event, timeout);
    }

    void post_output_action(const Action&, const size_t) {}
    uhd::device_addr_t get_stream_info(const size_t) const { return {}; }

private:
    std::shared_ptr<Transceiver> _radio;
};

} // namespace pnc
