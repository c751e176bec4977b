"""Error rates of binary linear codes and their decoders."""

from .chains import LinkedOptions
from .channels import AWGN, BinaryErasure, BinarySymmetric, sigma_from_db
from .code import Code
from .codeword_mixtures import halfway_mixture, halfway_sphere, map_bit_error
from .codewords import low_weight_codewords, random_codewords
from .decoding.base import AbstractDecoder, Decoded
from .decoding.belief import BeliefPropagation
from .decoding.custom import CustomDecoder
from .decoding.exact import BitwiseMap
from .decoding.product import ProductDecoder
from .failure import DecodingFailure, iteration_limits
from .files import write_alist
from .listing import find_patterns, save_patterns
from .load import load_code
from .patterns import Pattern, load_patterns
from .rates import error_rate, error_rates
from .result import ErrorRate
from .stored import load_results, pool_results, save_failures, write_csv
from .structure import describe

__all__ = [
    "AWGN",
    "AbstractDecoder",
    "BeliefPropagation",
    "BinaryErasure",
    "BinarySymmetric",
    "BitwiseMap",
    "Code",
    "CustomDecoder",
    "Decoded",
    "DecodingFailure",
    "ErrorRate",
    "LinkedOptions",
    "Pattern",
    "ProductDecoder",
    "describe",
    "error_rate",
    "error_rates",
    "find_patterns",
    "halfway_mixture",
    "halfway_sphere",
    "iteration_limits",
    "load_code",
    "load_patterns",
    "load_results",
    "low_weight_codewords",
    "map_bit_error",
    "pool_results",
    "random_codewords",
    "save_failures",
    "save_patterns",
    "sigma_from_db",
    "write_alist",
    "write_csv",
]
