// A node's ZMQ connection to the channel emulator (the "air").
// gr_pnc/air/network/wire.py defines the messages.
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

// The type of a message. The values are those of `Kind` in wire.py.
enum class Kind : uint8_t {
    hello = 1, burst, bye, welcome, samples, late, waiting, closed, failed, radio
};

// A message from the channel emulator. Its time is in samples, and its body depends on its kind.
struct Message {
    Kind kind;
    int64_t time;
    std::string body;
};

// A connection to the channel emulator. Each direction has its own socket, so one thread may
// receive while another sends.
class AirPort {
public:
    // Connect, and announce the node's role, its sample rate and its centre frequency in Hz.
    AirPort(const std::string& address, uint8_t role, double rate, double frequency)
        : _context(zmq_ctx_new()), _receive_socket(open()), _send_socket(open()), _role(role)
    {
        std::random_device entropy;
        _token = uint64_t(entropy()) << 32 | entropy();
        if (zmq_connect(_receive_socket, address.c_str())
            || zmq_connect(_send_socket, address.c_str())) {
            const std::string cause = zmq_strerror(zmq_errno());
            close();
            throw std::runtime_error("cannot connect to " + address + ": " + cause);
        }
        const double tuning[] = {rate, frequency};
        send(_receive_socket, Kind::hello, 0, tuning, sizeof tuning);
    }

    AirPort(const AirPort&) = delete;
    AirPort& operator=(const AirPort&) = delete;

    // Tell the channel emulator that this node leaves, and close the connection.
    ~AirPort()
    {
        send(_send_socket, Kind::bye, 0, "", 0);
        close();
    }

    // Send a burst that begins at sample `start` of the emulator's clock for this node. Return
    // false if the emulator no longer accepts bursts.
    bool send_burst(int64_t start, const Samples& samples)
    {
        const size_t size = samples.size() * sizeof(Samples::value_type);
        return send(_send_socket, Kind::burst, start, samples.data(), size);
    }

    // Report the gains and the receiver's sampling offset. `slip` is the fraction of a sample by
    // which the receiver samples later than its whole sample times.
    void send_radio(double tx_gain_db, double rx_gain_db, double slip)
    {
        const double state[] = {tx_gain_db, rx_gain_db, slip};
        send(_send_socket, Kind::radio, 0, state, sizeof state);
    }

    // Return the next message. Return nothing after a timeout, or if the message has another
    // protocol version or is meant for another process.
    std::optional<Message> receive(long timeout_ms)
    {
        zmq_pollitem_t item{_receive_socket, 0, ZMQ_POLLIN, 0};
        if (zmq_poll(&item, 1, timeout_ms) <= 0) {
            return {};
        }
        zmq_msg_t frame;
        zmq_msg_init(&frame);
        std::optional<Message> message;
        if (zmq_msg_recv(&frame, _receive_socket, ZMQ_DONTWAIT) >= int(sizeof(Header))) {
            const auto* bytes = static_cast<const char*>(zmq_msg_data(&frame));
            Header header;
            std::memcpy(&header, bytes, sizeof header);
            if (!std::memcmp(header.magic, MAGIC, sizeof MAGIC) && header.token == _token) {
                const char* end = bytes + zmq_msg_size(&frame);
                message =
                    Message{header.kind, header.time, std::string(bytes + sizeof header, end)};
            }
        }
        zmq_msg_close(&frame);
        return message;
    }

private:
    static constexpr char MAGIC[4] = {'P', 'N', 'C', 1}; // The last byte is the protocol's version.
    // A longer queue in each socket would absorb longer stalls, and take more memory.
    static constexpr int MAX_QUEUED_MESSAGES = 64;
    // A longer wait on closing would give the last messages more time to leave, and delay the exit.
    static constexpr int LINGER_MS = 300;
    static constexpr int64_t MAX_MESSAGE_BYTES = 1 << 28;

    // The first 32 bytes of every message, in little-endian byte order.
    struct Header {
        char magic[4];
        Kind kind;
        uint8_t role;
        uint16_t unused;
        uint64_t token;
        int64_t time;
        int64_t horizon;
    };
    static_assert(sizeof(Header) == 32 && __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__);

    // Return a new DEALER socket with bounded queues.
    void* open()
    {
        void* socket = zmq_socket(_context, ZMQ_DEALER);
        zmq_setsockopt(socket, ZMQ_SNDHWM, &MAX_QUEUED_MESSAGES, sizeof MAX_QUEUED_MESSAGES);
        zmq_setsockopt(socket, ZMQ_RCVHWM, &MAX_QUEUED_MESSAGES, sizeof MAX_QUEUED_MESSAGES);
        zmq_setsockopt(socket, ZMQ_LINGER, &LINGER_MS, sizeof LINGER_MS);
        zmq_setsockopt(socket, ZMQ_MAXMSGSIZE, &MAX_MESSAGE_BYTES, sizeof MAX_MESSAGE_BYTES);
        return socket;
    }

    // Close both sockets and their ZMQ context.
    void close()
    {
        zmq_close(_receive_socket);
        zmq_close(_send_socket);
        zmq_ctx_term(_context);
    }

    // Send a header and `size` bytes of body as one frame, without blocking. Return whether the
    // socket accepted it.
    bool send(void* socket, Kind kind, int64_t time, const void* body, size_t size)
    {
        Header header{{}, kind, _role, 0, _token, time, 0};
        std::memcpy(header.magic, MAGIC, sizeof MAGIC);
        std::string frame(reinterpret_cast<const char*>(&header), sizeof header);
        frame.append(static_cast<const char*>(body), size);
        return zmq_send(socket, frame.data(), frame.size(), ZMQ_DONTWAIT) >= 0;
    }

    void* _context;
    void* _receive_socket;
    void* _send_socket;
    uint8_t _role;
    uint64_t _token; // This random number tells the node from an earlier process in its role.
};

} // namespace pnc
