// Preloaded in front of libtorch. Autograd asks the driver about the streams of whichever device
// these two call an accelerator, so with none it runs a backward pass on `cuda` as on the host.
#include <cstdint>
#include <optional>

namespace c10 {
enum class DeviceType : std::int8_t;
}

namespace at::accelerator {

bool isAccelerator(c10::DeviceType) {
  return false;
}

std::optional<c10::DeviceType> getAccelerator(bool) {
  return {};
}

}  // namespace at::accelerator
