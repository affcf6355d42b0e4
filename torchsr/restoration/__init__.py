"""Deblurring of one image."""

from torchsr.restoration.bilateral import bilateral_tv
from torchsr.restoration.blind import BlindDeconvolution, blind_deconvolution
from torchsr.restoration.interface import METHODS, deblur
from torchsr.restoration.multiplicative import richardson_lucy
from torchsr.restoration.wiener_filter import wiener

__all__ = [
    "METHODS",
    "BlindDeconvolution",
    "bilateral_tv",
    "blind_deconvolution",
    "deblur",
    "richardson_lucy",
    "wiener",
]
