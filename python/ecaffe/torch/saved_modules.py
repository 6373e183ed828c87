"""The names under which earlier releases pickled their classes. Unpickling imports this with `ecaffe.torch`."""

import sys

from ecaffe.torch import dense, pixel_features
from ecaffe.torch.phases import grids
from ecaffe.torch.pixel_features import last_map
from ecaffe.torch.pixel_features.module import Features
from ecaffe.torch.planning import outputs
from ecaffe.torch.planning.plans import Plan

sys.modules["ecaffe.torch.grids"] = grids
sys.modules["ecaffe.torch.last_map"] = last_map
sys.modules["ecaffe.torch.outputs"] = outputs
vars(dense)["Plan"] = Plan
vars(pixel_features)["Features"] = Features
