#include "caffe/kernels/isa.hpp"

#include <cstdlib>

#include "caffe/util/fatal.hpp"

namespace caffe::kernels {

const std::vector<InstructionSet>& InstructionSets() {
  static const auto sets = [] {
    std::vector<InstructionSet> found;
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx512f")) found.push_back({"avx512", Isa::kAvx512});
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
      found.push_back({"avx2", Isa::kAvx2});
    }
#endif
    found.push_back({"portable", Isa::kPortable});
    found.push_back({"wide", Isa::kWide});
    return found;
  }();
  return sets;
}

const InstructionSet& ChosenInstructionSet() {
  const char* name = std::getenv("ECAFFE_ISA");
  std::string known;
  for (const InstructionSet& set : InstructionSets()) {
    if (!name || !*name || set.name == name) return set;
    known += " " + set.name;
  }
  LOG(FATAL) << "ECAFFE_ISA is '" << name
             << "'; unset it, or give one that this processor runs:" << known;
}

}  // namespace caffe::kernels
