"""Make any PyTorch module exactly dense. This package needs PyTorch, and no Caffe."""

from ecaffe.errors import needing_extra

with needing_extra("torch", "ecaffe.torch"):
    from ecaffe.torch import saved_modules  # noqa: F401  it registers the names that old pickles use
    from ecaffe.torch.dense import Dense, densify
    from ecaffe.torch.loss import phases_loss
    from ecaffe.torch.pixel_features.module import Features, features
    from ecaffe.torch.pixel_features.refinement import refine
    from ecaffe.torch.planning.layouts import dense_of
    from ecaffe.torch.verification.verifier import verify

__all__ = ["Dense", "Features", "dense_of", "densify", "features", "phases_loss", "refine", "verify"]
