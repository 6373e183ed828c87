// The module itself: logging, devices, threads and the `caffe` tool.
#include "binding.hpp"
#include "caffe/kernels/blas.hpp"
#include "caffe/kernels/gpu_choice.hpp"
#include "caffe/kernels/threads.hpp"
#include "caffe/kernels/vector.hpp"

int caffe_tool_main(int argc, char** argv);

namespace caffe {
extern unsigned int latest_random_seed;
}

namespace caffe::python {
namespace {

bool LogLevelIsGiven() { return std::getenv("GLOG_minloglevel") != nullptr; }

void InitLog(int level, bool to_stderr) {
  FLAGS_minloglevel = level;
  FLAGS_logtostderr = to_stderr;
}

// Nets and solvers are read as ecaffe reads them: as people save them, and with its messages.
bool ReadAsEcaffeDoes(const char* filename, Message* proto) {
  const string kind = proto->GetDescriptor()->name();
  if (kind != "NetParameter" && kind != "SolverParameter") return false;
  py::gil_scoped_acquire gil;
  const py::object read = py::module_::import("ecaffe.caffe.runtime.for_caffe").attr("read");
  return proto->ParseFromString(read(py::bytes(filename), kind).cast<string>());
}

// glog 0.6 starts each line with the year, which Caffe's parse_log.py cannot read.
void LeaveOutTheYear() {
#ifdef GLOG_KNOWS_YEARS
  FLAGS_log_year_in_prefix = false;
#endif
}

int RunTool(vector<string> words) {
  if (!LogLevelIsGiven()) FLAGS_minloglevel = google::GLOG_INFO;  // the log is the tool's output
  google::ShutdownGoogleLogging();                                // the tool starts it again
  vector<char*> argv;
  for (string& word : words) argv.push_back(word.data());
  argv.push_back(nullptr);
  return caffe_tool_main(words.size(), argv.data());
}

// Each GPU's name and bytes of memory. Throws the reason if there is none.
vector<std::pair<string, size_t>> Gpus() {
#ifdef CPU_ONLY
  throw Error("this build has no CUDA, as " WHY_NO_CUDA
              "; scripts/build_cuda.sh makes one that has");
#else
  int driver = 0, count = 0;
  cudaDriverGetVersion(&driver);
  if (driver == 0) throw Error("there is no NVIDIA driver (in Docker, add --gpus all)");
  const cudaError_t status = cudaGetDeviceCount(&count);
  cudaGetLastError();
  if (status != cudaSuccess) throw Error(cudaGetErrorString(status));
  vector<std::pair<string, size_t>> gpus;
  for (int i = 0; i < count; ++i) {
    cudaDeviceProp gpu;
    CUDA_CHECK(cudaGetDeviceProperties(&gpu, i));
    gpus.emplace_back(gpu.name, gpu.totalGlobalMem);
  }
  return gpus;
#endif
}

// -1 stands for the CPU.
int CurrentDevice() {
  int device = -1;
#ifndef CPU_ONLY
  if (Caffe::mode() == Caffe::GPU) CUDA_CHECK(cudaGetDevice(&device));
#endif
  return device;
}

// Of the GPU in use.
size_t FreeGpuBytes() {
  size_t free = 0;
#ifndef CPU_ONLY
  size_t total = 0;
  CUDA_CHECK(cudaMemGetInfo(&free, &total));
#endif
  return free;
}

void Synchronize() {
#ifndef CPU_ONLY
  // Not for the whole device, which would spoil a graph that another thread is recording.
  if (Caffe::mode() == Caffe::GPU) CUDA_CHECK(cudaStreamSynchronize(nullptr));
#endif
}

#ifndef CPU_ONLY
void BindGpuKernels(py::module_& m) {
  m.def("cudnn", kernels::gpu::CudnnDescribed);
  m.def("gpu_winners", kernels::gpu::GetWinners);
  m.def("set_gpu_winners", kernels::gpu::SetWinners);
  // As numbers, in the order of Precision. It returns the one before.
  m.def("swap_gpu_precision", [](int precision) {
    return int(std::exchange(kernels::gpu::CurrentPrecision(), kernels::Precision(precision)));
  });
  m.def("compute_capability", [] {
    cudaDeviceProp gpu;
    CUDA_CHECK(cudaGetDeviceProperties(&gpu, CurrentDevice()));
    return gpu.major;
  });
}
#endif

using Matrix = py::array_t<float, py::array::c_style>;

// For measuring the machine's peak with the library and threads that the layers use.
void Gemm(const Matrix& a, const Matrix& b, Matrix c) {
  CHECK(a.shape(1) == b.shape(0) && c.shape(0) == a.shape(0) && c.shape(1) == b.shape(1));
  kernels::Gemm<float>(c.shape(0), c.shape(1), a.shape(1), 1, {a.data(), a.shape(1)},
                       {b.data(), b.shape(1)}, 0, c.mutable_data(), c.shape(1));
}

}  // namespace

PYBIND11_MODULE(_caffe, m) {
  google::InitGoogleLogging("caffe");
  InitLog(LogLevelIsGiven() ? FLAGS_minloglevel : google::GLOG_WARNING, true);
  LeaveOutTheYear();
  text_reader = ReadAsEcaffeDoes;
  py::register_exception<Error>(m, "Error", PyExc_RuntimeError);
  m.attr("__version__") = AS_STRING(CAFFE_VERSION);

  m.def("init_log", InitLog, py::arg("level") = 0, py::arg("stderr") = true);
  m.def("log", [](const string& message) { LOG(INFO) << message; });
  m.def("has_nccl", [] { return false; });
  m.def("set_mode_cpu", [] { Caffe::set_mode(Caffe::CPU); });
  m.def("set_mode_gpu", [] {
    Gpus();
    Caffe::set_mode(Caffe::GPU);
  });
  m.def("set_device", [](int device) {
    Gpus();
    Caffe::SetDevice(device);
  });
  m.def("gpus", Gpus);
  m.def("current_device", CurrentDevice);
  m.def("free_gpu_bytes", FreeGpuBytes);
  m.def("synchronize", Synchronize);
#ifdef CPU_ONLY
  m.attr("cuda_version") = py::none();
#else
  m.attr("cuda_version") =
      py::str("{}.{}").format(CUDART_VERSION / 1000, CUDART_VERSION % 1000 / 10);
  BindGpuKernels(m);
#endif
  m.def("set_random_seed", Caffe::set_random_seed);
  m.def("latest_random_seed", [] { return latest_random_seed; });
  m.def("solver_count", Caffe::solver_count);
  m.def("set_solver_count", Caffe::set_solver_count);
  m.def("solver_rank", Caffe::solver_rank);
  m.def("set_solver_rank", Caffe::set_solver_rank);
  m.def("set_multiprocess", Caffe::set_multiprocess);
  m.def("layer_type_list", [] {
    vector<string> types = LayerRegistry<float>::LayerTypeList();
    types.erase(std::find(types.begin(), types.end(), "_PlannedConv"));
    return types;
  });
  m.def("threads", kernels::Threads);
  m.def("set_threads", kernels::SetThreads);
  m.def("instruction_set", [] { return kernels::ChosenInstructionSet().name; });
  m.def("gemm", Gemm);
  m.def("run_tool", RunTool);

  py::class_<Timer>(m, "Timer")
      .def(py::init<>())
      .def("start", &Timer::Start)
      .def("stop", &Timer::Stop)
      .def_property_readonly("ms", &Timer::MilliSeconds);

  BindFusedNorms(m);
  BindLayers(m);
  BindNet(m);
  BindPictures(m);
  BindPlannedNet(m);
  BindSolvers(m);
}

}  // namespace caffe::python
