"""Models on the Hugging Face hub."""

HUB_NAMES = {"resnet18": "timm/resnet18.a1_in1k", "resnet50": "timm/resnet50.a1_in1k"}  # for short
