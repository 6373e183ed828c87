// Makes a failed CHECK and LOG(FATAL) throw caffe::Error where glog would abort the process.
#ifndef CAFFE_UTIL_FATAL_HPP_
#define CAFFE_UTIL_FATAL_HPP_

#include <glog/logging.h>

#include <sstream>
#include <stdexcept>
#include <string>
#include <utility>

namespace caffe {

class Error : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

// While one of these lives, errors on its thread name the layer.
class LayerScope {
 public:
  explicit LayerScope(const std::string& name);
  ~LayerScope();

 private:
  const std::string* outer_;
};

// Collects a message, and throws it at the end of the statement.
class FatalMessage {
 public:
  FatalMessage(const char* file, int line) : file_(file), line_(line) {}
  [[noreturn]] ~FatalMessage() noexcept(false);
  std::ostream& stream() { return stream_; }

 private:
  const char* file_;
  int line_;
  std::ostringstream stream_;
};

}  // namespace caffe

#undef COMPACT_GOOGLE_LOG_FATAL
#define COMPACT_GOOGLE_LOG_FATAL ::caffe::FatalMessage(__FILE__, __LINE__)

#undef CHECK_OP
#define CHECK_OP(name, op, a, b)                                                              \
  for (const auto operands = std::make_pair((a), (b)); !(operands.first op operands.second);) \
  LOG(FATAL) << "Check failed: " #a " " #op " " #b " (" << operands.first << " vs. "          \
             << operands.second << ") "

#endif  // CAFFE_UTIL_FATAL_HPP_
