// The virtual USRP as a UHD device (`type=virtual`), with its settings in UHD's property tree.
// docs/hardware.md lists its device arguments.
#include "streamers.hpp"

#include <uhd/device.hpp>
#include <uhd/exception.hpp>
#include <uhd/types/ranges.hpp>
#include <uhd/types/sensors.hpp>
#include <uhd/usrp/mboard_eeprom.hpp>
#include <uhd/usrp/subdev_spec.hpp>
#include <uhd/utils/static.hpp>

#include <map>

namespace pnc {
namespace {

using Names = std::vector<std::string>;
using uhd::fs_path;
using uhd::meta_range_t;
using uhd::sensor_value_t;

// The capabilities of one USRP model. Clocks, frequencies and bandwidths are in Hz, and gains in
// dB.
struct Model {
    double master_clock; // It is zero if the master clock follows the sample rate.
    double max_master_clock;
    meta_range_t frequencies;
    meta_range_t tx_gains;
    meta_range_t rx_gains;
    std::string frontend;
    Names clock_sources;
    meta_range_t bandwidths;
    Impairments impairments;
};

// The N210 has an SBX daughterboard, and the X310 has a UBX.
const std::map<std::string, Model> MODELS = {
    {"b200", {0, 61.44e6, {50e6, 6e9}, {0, 89.75, 0.25}, {0, 76, 1}, "A",
                 {"internal", "external", "gpsdo"}, {200e3, 56e6}, {true}}},
    {"n210", {100e6, 100e6, {400e6, 4.4e9}, {0, 31.5, 0.5}, {0, 31.5, 0.5}, "0",
                 {"internal", "external", "mimo", "gpsdo"}, {40e6, 40e6}, {true}}},
    {"x310", {200e6, 200e6, {10e6, 6e9}, {0, 31.5, 0.5}, {0, 31.5, 0.5}, "0",
                 {"internal", "external", "gpsdo"}, {40e6, 40e6}, {true, 0.05, 364}}},
};
// The LO's tuning step is a prime, so that round frequencies leave a residual for the DSP.
constexpr double LO_STEP_HZ = 6007;
constexpr double MAX_DECIMATION = 512;
constexpr int READINGS_TO_LOCK = 2; // After tuning, the LO's sensor shows a lock from this reading.
const fs_path BOARD = "/mboards/0";

// Decode a string of hexadecimal digits. The channel emulator's address is passed in this form,
// because it may contain the commas and equals signs at which UHD splits its arguments.
std::string from_hex(const std::string& digits)
{
    std::string text;
    for (size_t at = 0; at + 1 < digits.size(); at += 2) {
        text += char(std::stoi(digits.substr(at, 2), nullptr, 16));
    }
    return text;
}

// A USRP with one receive and one transmit channel, whose samples go through the channel emulator.
class VirtualUsrp : public uhd::device {
public:
    // Create the radio and its property tree from UHD's device arguments.
    explicit VirtualUsrp(const uhd::device_addr_t& args)
        : _name(args.get("model", "n210"))
        , _model(MODELS.at(_name))
        , _fixed_clock(args.cast<double>("master_clock_rate", _model.master_clock))
        , _has_reference(args.get("reference", "present") == "present")
    {
        const int role = args.cast<int>("role", 0);
        std::seed_seq seeds{args.cast<unsigned>("seed", std::random_device()()), unsigned(role)};
        _random.seed(seeds);
        const Faults faults{args.cast<int64_t>("late_every", 0),
            args.cast<int64_t>("underflow_every", 0), args.cast<int64_t>("overflow_every", 0),
            args.cast<double>("latency_ms", 0) / 1e3};
        const Impairments impairments = args.has_key("model") ? _model.impairments : Impairments();
        const std::string air = from_hex(args.get("air", ""));
        _radio = std::make_shared<Transceiver>(air, role, faults, impairments, _random());
        _type = USRP;
        _tree = uhd::property_tree::make();
        add_board();
        add_chain("rx", _radio->rx, _model.rx_gains, {"RX2", "TX/RX"});
        add_chain("tx", _radio->tx, _model.tx_gains, {"TX/RX"});
    }

    // Return the receive streamer. The host's sample format must be fc32.
    uhd::rx_streamer::sptr get_rx_stream(const uhd::stream_args_t& args) override
    {
        require(args.cpu_format, {"fc32"}, "host format");
        return std::make_shared<RxStreamer>(_radio);
    }

    // Return the transmit streamer. The host's sample format must be fc32.
    uhd::tx_streamer::sptr get_tx_stream(const uhd::stream_args_t& args) override
    {
        require(args.cpu_format, {"fc32"}, "host format");
        return std::make_shared<TxStreamer>(_radio);
    }

    // Fetch the next transmit event, or return false after `timeout` seconds.
    bool recv_async_msg(uhd::async_metadata_t& event, double timeout) override
    {
        return _radio->next_event(event, timeout);
    }

private:
    // Throw an error that names the setting `what`, unless `value` is one of the options.
    static void require(const std::string& value, const Names& options, const std::string& what)
    {
        if (std::find(options.begin(), options.end(), value) == options.end()) {
            throw uhd::value_error("the virtual USRP has no " + what + " named " + value);
        }
    }

    // Add a property that accepts one of the options, and starts as the first.
    void add_choice(const fs_path& path, const Names& options)
    {
        _tree->create<Names>(path / "options").set(options);
        _tree->create<std::string>(path / "value")
            .set_coercer([options, what = path.leaf()](const std::string& value) {
                require(value, options, what);
                return value;
            })
            .set(options.front());
    }

    // Add a numeric property. Each new value is clipped to `range` and passed to `apply`, which
    // returns the value that the hardware really takes.
    void add_number(const fs_path& path, const meta_range_t& range, double initial,
        std::function<double(double)> apply)
    {
        _tree->create<meta_range_t>(path / "range").set(range);
        _tree->create<double>(path / "value")
            .set_coercer([range, apply](double value) { return apply(range.clip(value, true)); })
            .set(initial);
    }

    // Add a lock sensor, which calls `locked` whenever it is read.
    void add_lock(const fs_path& path, std::function<bool()> locked)
    {
        _tree->create<sensor_value_t>(path).set_publisher([locked, name = path.leaf()] {
            return sensor_value_t(name, locked(), "locked", "unlocked");
        });
    }

    // Add the motherboard's properties: its names, clock, time, reference sources and sensors.
    void add_board()
    {
        _tree->create<std::string>("/name").set("Virtual USRP");
        _tree->create<std::string>(BOARD / "name").set("virtual " + _name);
        uhd::usrp::mboard_eeprom_t eeprom;
        eeprom["serial"] = "none";
        _tree->create<uhd::usrp::mboard_eeprom_t>(BOARD / "eeprom").set(eeprom);
        _tree->create<double>(BOARD / "tick_rate").set_publisher([this] { return _clock; });
        _tree->create<uhd::time_spec_t>(BOARD / "time/now")
            .set_publisher([this] { return _radio->time(); })
            .add_coerced_subscriber([this](const uhd::time_spec_t& t) { _radio->set_time(t); });
        add_choice(BOARD / "clock_source", _model.clock_sources);
        add_choice(BOARD / "time_source", {"none"});
        for (const std::string name : {"ref_locked", "mimo_locked", "gps_locked"}) {
            add_lock(BOARD / "sensors" / name, [this] { return _has_reference; });
        }
        _tree->create<sensor_value_t>(BOARD / "sensors/air").set_publisher([this] {
            return sensor_value_t("air", _radio->air_state(), "");
        });
    }

    // Add all properties of one chain. `direction` is "rx" or "tx".
    void add_chain(
        const std::string& direction, Chain& chain, meta_range_t gains, const Names& antennas)
    {
        using uhd::usrp::subdev_spec_t;
        const std::string only = "A:" + _model.frontend;
        _tree->create<subdev_spec_t>(BOARD / (direction + "_subdev_spec"))
            .set_coercer([only](const subdev_spec_t& spec) {
                require(spec.to_string(), {only}, "subdevice");
                return spec;
            })
            .set(subdev_spec_t(only));
        _tree->create<int>(BOARD / (direction + "_codecs/A/gains"));
        add_dsp(direction, chain);
        add_front_end(direction, chain, gains, antennas);
    }

    // Add a chain's sample rate, which is the master clock over an integer, and its DSP frequency
    // shift, which has a 32-bit tuning word.
    void add_dsp(const std::string& direction, Chain& chain)
    {
        const fs_path dsp = BOARD / (direction + "_dsps/0");
        const double fastest = _fixed_clock ? _fixed_clock : _model.max_master_clock;
        const double slowest = (_fixed_clock ? _fixed_clock : 5e6) / MAX_DECIMATION;
        add_number(dsp / "rate", {slowest, fastest}, chain.rate, [this, &chain](double rate) {
            _clock =
                _fixed_clock ? _fixed_clock : rate * std::floor(_model.max_master_clock / rate);
            chain.ticks = std::llround(_clock / rate);
            return chain.rate = _clock / chain.ticks;
        });
        const double sign = direction == "tx" ? 1 : -1;
        add_number(dsp / "freq", {-fastest / 2, fastest / 2}, 0, [this, &chain, sign](double f) {
            const double step = std::ldexp(_clock, -32);
            chain.tuning_word = std::llround(sign * f / step);
            chain.shift = step * chain.tuning_word;
            return sign * chain.shift;
        });
    }

    // Add a chain's analogue settings: the LO and its lock sensor, bandwidth, gain and antenna.
    void add_front_end(
        const std::string& direction, Chain& chain, meta_range_t gains, const Names& antennas)
    {
        const fs_path front = BOARD / "dboards/A" / (direction + "_frontends") / _model.frontend;
        _tree->create<std::string>(front / "name").set("virtual " + direction);
        const auto readings = std::make_shared<int>(0);
        add_number(front / "freq", _model.frequencies, 1e9, [this, &chain, readings](double f) {
            *readings = 0;
            chain.lo_phase = std::uniform_real_distribution(-M_PI, M_PI)(_random);
            return chain.lo = LO_STEP_HZ * std::round(f / LO_STEP_HZ);
        });
        add_lock(front / "sensors/lo_locked", [readings] {
            return (*readings = std::min(*readings + 1, READINGS_TO_LOCK)) == READINGS_TO_LOCK;
        });
        const auto unchanged = [](double value) { return value; };
        add_number(front / "bandwidth", _model.bandwidths, _model.bandwidths.stop(), unchanged);
        add_number(front / "gains/PGA", gains, 0, [this, &chain](double db) {
            _radio->set_gain(chain, db);
            return db;
        });
        add_choice(front / "antenna", antennas);
    }

    const std::string _name;
    const Model _model;
    const double _fixed_clock; // The master clock in Hz, or zero if it follows the sample rate.
    const bool _has_reference;
    double _clock = 0; // The master clock that is in use, in Hz.
    std::mt19937 _random;
    std::shared_ptr<Transceiver> _radio;
};

// Find the virtual USRP if the hint has `type=virtual`. UHD shares one device among all callers
// that find the same address, so a source block and its sink block get the same radio.
uhd::device_addrs_t find(const uhd::device_addr_t& hint)
{
    return hint.get("type", "") == "virtual" ? uhd::device_addrs_t{hint} : uhd::device_addrs_t{};
}

// Create a virtual USRP for UHD.
uhd::device::sptr make(const uhd::device_addr_t& args)
{
    return std::make_shared<VirtualUsrp>(args);
}

} // namespace
} // namespace pnc

// Register the device type with UHD when this library is loaded.
UHD_STATIC_BLOCK(register_virtual_usrp)
{
    uhd::device::register_device(&pnc::find, &pnc::make, uhd::device::USRP);
}
