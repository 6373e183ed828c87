"""All that needs the Caffe extension: prototxts, their dense forms, and running and training them."""
