// ImageData, and Data on encoded records. Caffe decodes with OpenCV's C++ library, which this build
// leaves out; here caffe/pictures.py decodes with OpenCV's wheel, and Caffe's own transformer goes
// on.
#include "binding.hpp"
#include "caffe/layers/base_data_layer.hpp"
#include "caffe/layers/data_layer.hpp"
#include "caffe/util/db.hpp"

namespace caffe::python {
namespace {

using Blobs = vector<Blob<float>*>;

class PictureDataLayer : public BaseDataLayer<float> {
 public:
  using BaseDataLayer<float>::BaseDataLayer;
  ~PictureDataLayer() override {
    py::gil_scoped_acquire gil;
    batches_ = py::object();
  }
  const char* type() const override { return layer_param_.type().c_str(); }
  int ExactNumBottomBlobs() const override { return 0; }
  int MinTopBlobs() const override { return 1; }
  int MaxTopBlobs() const override { return 2; }

  void DataLayerSetUp(const Blobs&, const Blobs& top) override {
    py::gil_scoped_acquire gil;
    const py::bytes options = layer_param_.SerializeAsString();
    batches_ = py::module_::import("caffe.pictures").attr("batches")(options, caffe_rng_rand());
    Fetch(top);
  }

 protected:
  void Forward_cpu(const Blobs&, const Blobs& top) override {
    if (batch_.empty()) Fetch(top);
    Blob<float> one(data_transformer_->InferBlobShape(batch_[0]));
    for (int i = 0; i < batch_.size(); ++i) {
      one.set_cpu_data(top[0]->mutable_cpu_data() + top[0]->offset(i));
      data_transformer_->Transform(batch_[i], &one);
    }
    for (int i = 0; output_labels_ && i < batch_.size(); ++i) {
      top[1]->mutable_cpu_data()[i] = batch_[i].label();
    }
    batch_.clear();
  }

 private:
  void Fetch(const Blobs& top) {
    py::gil_scoped_acquire gil;
    for (const string& record : batches_.attr("__next__")().cast<vector<string>>()) {
      CHECK(batch_.emplace_back().ParseFromString(record));
    }
    top[0]->Reshape(data_transformer_->InferBlobShape(batch_));
    if (output_labels_) top[1]->Reshape(vector<int>{int(batch_.size())});
  }

  py::object batches_;
  vector<Datum> batch_;
};

class Database {
 public:
  Database(const py::object& path, bool writing) : db_(db::GetDB(DataParameter::LMDB)) {
    db_->Open(FileName(path), writing ? db::NEW : db::READ);
    if (!writing) cursor_.reset(db_->NewCursor());
  }

  // The next record; or None at the end, after which it starts again.
  py::object Read() {
    if (!cursor_->valid()) {
      cursor_->SeekToFirst();
      return py::none();
    }
    const py::bytes record = cursor_->value();
    cursor_->Next();
    return record;
  }

  void Write(const vector<std::pair<string, string>>& records) {
    const std::unique_ptr<db::Transaction> transaction(db_->NewTransaction());
    for (const auto& [key, record] : records) transaction->Put(key, record);
    transaction->Commit();
  }

  void Close() {
    cursor_.reset();
    db_->Close();
  }

 private:
  std::unique_ptr<db::DB> db_;
  std::unique_ptr<db::Cursor> cursor_;
};

bool HoldsEncodedRecords(const DataParameter& param) {
  if (param.backend() != DataParameter::LMDB) return false;
  const std::unique_ptr<db::DB> database(db::GetDB(param.backend()));
  database->Open(param.source(), db::READ);
  const std::unique_ptr<db::Cursor> cursor(database->NewCursor());
  Datum first;
  return cursor->valid() && first.ParseFromString(cursor->value()) && first.encoded();
}

shared_ptr<Layer<float>> CreateDataLayer(const LayerParameter& param) {
  if (param.type() == "Data" && !HoldsEncodedRecords(param.data_param())) {
    return shared_ptr<Layer<float>>(new DataLayer<float>(param));
  }
  return shared_ptr<Layer<float>>(new PictureDataLayer(param));
}

}  // namespace

void BindPictures(py::module_& m) {
  py::class_<Database>(m, "Database")
      .def(py::init<const py::object&, bool>(), py::arg("path"), py::arg("writing") = false)
      .def("read", &Database::Read)
      .def("write", &Database::Write)
      .def("close", &Database::Close);
  for (const char* type : {"Data", "ImageData"})
    LayerRegistry<float>::Registry()[type] = CreateDataLayer;
}

}  // namespace caffe::python
