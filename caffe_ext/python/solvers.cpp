#include "binding.hpp"
#include "caffe/sgd_solvers.hpp"

namespace caffe::python {
namespace {

using FloatSolver = Solver<float>;

// Lets Ctrl-C end a long step() or solve() between two iterations.
template <typename Concrete>
shared_ptr<Concrete> Interruptible(Concrete* solver) {
  solver->SetActionFunction([] {
    py::gil_scoped_acquire gil;
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
    return SolverAction::NONE;
  });
  return shared_ptr<Concrete>(solver);
}

class StepCallback final : public FloatSolver::Callback {
 public:
  StepCallback(py::handle start, py::handle ready) : start_(start), ready_(ready) {}

 protected:
  void on_start() override { Call(start_); }
  void on_gradients_ready() override { Call(ready_); }
  static void Call(py::handle function) {
    py::gil_scoped_acquire gil;
    function();
  }
  py::handle start_, ready_;
};

void AddCallback(const py::object& self, const py::function& start, const py::function& ready) {
  auto* callback = new StepCallback(start, ready);
  Keep(self, py::make_tuple(start, ready));
  KeepOwned(self, callback);
  self.cast<FloatSolver&>().add_callback(callback);
}

// A net's Python object holds its callbacks and input arrays, so it must live as long as the
// solver.
template <typename Nets>
py::object Cached(const py::object& self, const char* name, const Nets& nets) {
  return self.attr("__dict__").attr("setdefault")(name, py::cast(nets));
}

void Solve(FloatSolver& solver, const py::object& resume) {
  const string file = resume.is_none() ? "" : ReadableFile(resume);
  py::gil_scoped_release released;
  solver.Solve(file.empty() ? nullptr : file.c_str());
}

template <typename Concrete, typename Base = SGDSolver<float>>
auto BindSolver(py::module_& m, const char* name) {
  return py::class_<Concrete, Base, shared_ptr<Concrete>>(m, name, py::dynamic_attr())
      .def(py::init(
          [](const py::object& file) { return Interruptible(new Concrete(ReadableFile(file))); }));
}

struct NoNccl {};

}  // namespace

void BindSolvers(py::module_& m) {
  py::class_<SolverParameter>(m, "SolverParameter")
      .def_property_readonly("max_iter", &SolverParameter::max_iter)
      .def_property_readonly("display", &SolverParameter::display)
      .def_property_readonly("layer_wise_reduce", &SolverParameter::layer_wise_reduce)
      .def_property("base_lr", &SolverParameter::base_lr, &SolverParameter::set_base_lr);

  py::class_<FloatSolver, shared_ptr<FloatSolver>>(m, "Solver", py::dynamic_attr())
      .def_property_readonly("net",
                             [](const py::object& self) {
                               return Cached(self, "_net", self.cast<FloatSolver&>().net());
                             })
      .def_property_readonly("test_nets",
                             [](const py::object& self) {
                               return Cached(self, "_test_nets",
                                             self.cast<FloatSolver&>().test_nets());
                             })
      .def_property_readonly("iter", &FloatSolver::iter)
      .def_property_readonly("param", &FloatSolver::param)
      .def("add_callback", AddCallback)
      .def("solve", Solve, py::arg("resume_file") = py::none())
      .def("step", &FloatSolver::Step, WithoutGil())
      .def("apply_update", &FloatSolver::ApplyUpdate, WithoutGil())
      .def("snapshot", &FloatSolver::Snapshot)
      .def("restore", [](FloatSolver& solver,
                         const py::object& file) { solver.Restore(ReadableFile(file).c_str()); })
      .def("share_weights", [](FloatSolver& solver, Net<float>& net) {
        net.ShareTrainedLayersWith(solver.net().get());
      });

  BindSolver<SGDSolver<float>, FloatSolver>(m, "SGDSolver")
      .def_property_readonly("lr", &SGDSolver<float>::GetLearningRate);
  BindSolver<NesterovSolver<float>>(m, "NesterovSolver");
  BindSolver<AdaGradSolver<float>>(m, "AdaGradSolver");
  BindSolver<RMSPropSolver<float>>(m, "RMSPropSolver");
  BindSolver<AdaDeltaSolver<float>>(m, "AdaDeltaSolver");
  BindSolver<AdamSolver<float>>(m, "AdamSolver");

  m.def("solver_history",
        [](FloatSolver& solver) { return dynamic_cast<SGDSolver<float>&>(solver).history(); });

  m.def("get_solver", [](const py::object& file) {
    SolverParameter param;
    ReadSolverParamsFromTextFileOrDie(ReadableFile(file), &param);
    return Interruptible(SolverRegistry<float>::CreateSolver(param));
  });

  py::class_<NoNccl>(m, "NCCL").def(
      py::init([](const py::args&) -> NoNccl { throw Error("This build of Caffe has no NCCL."); }));
}

}  // namespace caffe::python
