#include "caffe/util/fatal.hpp"

#include <cstring>

namespace caffe {

static thread_local const std::string* current_layer = nullptr;

LayerScope::LayerScope(const std::string& name) : outer_(current_layer) { current_layer = &name; }
LayerScope::~LayerScope() { current_layer = outer_; }

FatalMessage::~FatalMessage() noexcept(false) {
  const char* slash = std::strrchr(file_, '/');
  stream_ << " [" << (slash ? slash + 1 : file_) << ":" << line_ << "]";
  throw Error((current_layer ? "layer '" + *current_layer + "': " : "") + stream_.str());
}

}  // namespace caffe
