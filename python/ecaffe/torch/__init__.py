"""Make any PyTorch module exactly dense. This package needs PyTorch, and no Caffe."""

from ecaffe.errors import needing_extra

with needing_extra("torch", "ecaffe.torch"):
    from ecaffe.torch.dense import Dense, densify
    from ecaffe.torch.layouts import dense_of
    from ecaffe.torch.loss import phases_loss
    from ecaffe.torch.pixel_features import Features, features
    from ecaffe.torch.refinement import refine
    from ecaffe.torch.verification import verify

__all__ = ["Dense", "Features", "dense_of", "densify", "features", "phases_loss", "refine", "verify"]
