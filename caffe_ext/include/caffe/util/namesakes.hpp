#ifndef CAFFE_UTIL_NAMESAKES_HPP_
#define CAFFE_UTIL_NAMESAKES_HPP_

#include <map>

#include "caffe/layer.hpp"

namespace caffe {

// For each layer of a weights file, the index from which to look for its name among `layers`. Where
// several with weights share a name, the first in the file goes to the first in the net, and so on.
template <typename Dtype>
vector<int> MatchNamesakes(const vector<shared_ptr<Layer<Dtype>>>& layers,
                           const NetParameter& file) {
  std::map<string, vector<int>> targets, sources;
  for (int i = 0; i < layers.size(); ++i) {
    if (!layers[i]->blobs().empty()) targets[layers[i]->layer_param().name()].push_back(i);
  }
  for (int i = 0; i < file.layer_size(); ++i) {
    if (file.layer(i).blobs_size()) sources[file.layer(i).name()].push_back(i);
  }
  vector<int> starts(file.layer_size(), 0);
  for (int i = 0; i < file.layer_size(); ++i) {
    const string& name = file.layer(i).name();
    if (!file.layer(i).blobs_size() && sources.count(name)) starts[i] = layers.size();
  }
  for (const auto& [name, stored] : sources) {
    const vector<int>& wanted = targets[name];
    if (wanted.empty()) continue;
    CHECK_EQ(stored.size(), wanted.size())
        << "The weights and the net differ in how many layers are named '" << name
        << "'. Give each layer a name of its own.";
    for (int i = 0; i < stored.size(); ++i) starts[stored[i]] = wanted[i];
  }
  return starts;
}

}  // namespace caffe

#endif  // CAFFE_UTIL_NAMESAKES_HPP_
