// A node's connection to the ZMQ air. gr_pnc/air/network/wire.py defines the messages.
#pragma once

#include <zmq.h>

#include <complex>
#include <cstdint>
#include <cstring>
#include <optional>
#include <random>
#include <stdexcept>
#include <string>
#include <vector>

namespace pnc {

using Samples = std::vector<std::complex<float>>;

enum class Kind : uint8_t {
    hello = 1, burst, bye, welcome, samples, late, waiting, closed, failed, radio
};

struct Message {
    Kind kind;
    int64_t time;
    std::string body;
};

// One thread may receive while another sends: each direction has a socket of its own.
class AirPort {
public:
    AirPort(const std::string& address, uint8_t role, double rate, double frequency)
        : _context(zmq_ctx_new()), _inward(open()), _outward(open()), _role(role)
    {
        std::random_device entropy;
        _token = uint64_t(entropy()) << 32 | entropy();
        if (zmq_connect(_inward, address.c_str()) || zmq_connect(_outward, address.c_str())) {
            const std::string cause = zmq_strerror(zmq_errno());
            close();
            throw std::runtime_error("cannot connect to " + address + ": " + cause);
        }
        const double tuning[] = {rate, frequency};
        send(_inward, Kind::hello, 0, tuning, sizeof tuning);
    }

    AirPort(const AirPort&) = delete;
    AirPort& operator=(const AirPort&) = delete;

    ~AirPort()
    {
        send(_outward, Kind::bye, 0, "", 0);
        close();
    }

    // False if the air has stopped taking bursts.
    bool send_burst(int64_t start, const Samples& samples)
    {
        const size_t size = samples.size() * sizeof(Samples::value_type);
        return send(_outward, Kind::burst, start, samples.data(), size);
    }

    // `slip` is how much later than its times the receiver samples.
    void send_radio(double tx_gain_db, double rx_gain_db, double slip)
    {
        const double state[] = {tx_gain_db, rx_gain_db, slip};
        send(_outward, Kind::radio, 0, state, sizeof state);
    }

    std::optional<Message> receive(long timeout_ms)
    {
        zmq_pollitem_t item{_inward, 0, ZMQ_POLLIN, 0};
        if (zmq_poll(&item, 1, timeout_ms) <= 0) {
            return {};
        }
        zmq_msg_t frame;
        zmq_msg_init(&frame);
        std::optional<Message> message;
        if (zmq_msg_recv(&frame, _inward, ZMQ_DONTWAIT) >= int(sizeof(Head))) {
            const auto* bytes = static_cast<const char*>(zmq_msg_data(&frame));
            Head head;
            std::memcpy(&head, bytes, sizeof head);
            if (!std::memcmp(head.magic, MAGIC, sizeof MAGIC) && head.token == _token) {
                const char* end = bytes + zmq_msg_size(&frame);
                message = Message{head.kind, head.time, std::string(bytes + sizeof head, end)};
            }
        }
        zmq_msg_close(&frame);
        return message;
    }

private:
    static constexpr char MAGIC[4] = {'P', 'N', 'C', 1}; // the last is the wire's version
    static constexpr int QUEUED_MESSAGES = 64;
    static constexpr int LINGER_MS = 300;
    static constexpr int64_t LONGEST_MESSAGE = 1 << 28;

    struct Head {
        char magic[4];
        Kind kind;
        uint8_t role;
        uint16_t unused;
        uint64_t token;
        int64_t time;
        int64_t horizon;
    };
    static_assert(sizeof(Head) == 32 && __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__);

    void* open()
    {
        void* socket = zmq_socket(_context, ZMQ_DEALER);
        zmq_setsockopt(socket, ZMQ_SNDHWM, &QUEUED_MESSAGES, sizeof QUEUED_MESSAGES);
        zmq_setsockopt(socket, ZMQ_RCVHWM, &QUEUED_MESSAGES, sizeof QUEUED_MESSAGES);
        zmq_setsockopt(socket, ZMQ_LINGER, &LINGER_MS, sizeof LINGER_MS);
        zmq_setsockopt(socket, ZMQ_MAXMSGSIZE, &LONGEST_MESSAGE, sizeof LONGEST_MESSAGE);
        return socket;
    }

    void close()
    {
        zmq_close(_inward);
        zmq_close(_outward);
        zmq_ctx_term(_context);
    }

    bool send(void* socket, Kind kind, int64_t time, const void* body, size_t size)
    {
        Head head{{}, kind, _role, 0, _token, time, 0};
        std::memcpy(head.magic, MAGIC, sizeof MAGIC);
        std::string frame(reinterpret_cast<const char*>(&head), sizeof head);
        frame.append(static_cast<const char*>(body), size);
        return zmq_send(socket, frame.data(), frame.size(), ZMQ_DONTWAIT) >= 0;
    }

    void* _context;
    void* _inward;
    void* _outward;
    uint8_t _role;
    uint64_t _token;
};

} // namespace pnc
