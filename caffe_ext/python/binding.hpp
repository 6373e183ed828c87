// What the parts of the caffe._caffe module share. Caffe's pycaffe.py builds the rest of the API
// on these names.
#ifndef CAFFE_PYTHON_BINDING_HPP_
#define CAFFE_PYTHON_BINDING_HPP_

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "caffe/caffe.hpp"

PYBIND11_DECLARE_HOLDER_TYPE(T, boost::shared_ptr<T>)
// Python layers add to their own list of blobs, so it must not be copied into a Python list.
PYBIND11_MAKE_OPAQUE(std::vector<boost::shared_ptr<caffe::Blob<float>>>)

namespace caffe::python {

namespace py = pybind11;
using WithoutGil = py::call_guard<py::gil_scoped_release>;

// A str, bytes or path-like object as a file name.
inline string FileName(const py::handle& path) {
  return py::module_::import("os").attr("fsencode")(path).cast<string>();
}

inline string ReadableFile(const py::handle& path) {
  const string name = FileName(path);
  if (!std::ifstream(name)) throw Error("Could not open file " + name);
  return name;
}

// Keeps `kept` for as long as `owner`, where the garbage collector sees it: callbacks often refer
// back to their net or solver.
inline void Keep(const py::object& owner, const py::object& kept) {
  owner.attr("__dict__").attr("setdefault")("_kept", py::list()).attr("append")(kept);
}

template <typename T>
void KeepOwned(const py::object& owner, T* object) {
  Keep(owner, py::capsule(object, [](void* pointer) { delete static_cast<T*>(pointer); }));
}

void BindFusedNorms(py::module_& m);
void BindLayers(py::module_& module);
void BindNet(py::module_& module);
void BindPictures(py::module_& module);
void BindPlannedNet(py::module_& module);
void BindSolvers(py::module_& module);

}  // namespace caffe::python

#endif  // CAFFE_PYTHON_BINDING_HPP_
