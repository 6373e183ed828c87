"""The data layer that lets a prototxt for age train under plain `caffe train`."""

from ecaffe.caffe.training.python_layers import TaskData
from ecaffe.paper.age.aligner import Aligner
from ecaffe.paper.age.task import Age


class AgeData(TaskData):
    task = Age(Aligner)
