"""Reads an OpenDSS feeder, as a balanced equivalent or phase by phase."""

from pathlib import Path

import numpy as np

from te_chain.core.errors import InputError
from te_chain.grid.network import Network
from te_chain.inputs.networks.opendss_balanced import balanced_equivalent
from te_chain.inputs.networks.opendss_phases import three_phase_network
from te_chain.inputs.networks.opendss_script import Script
from te_chain.inputs.networks.opendss_solved import Solved


def read_dss(path: Path, phases: int = 1) -> Network:
    """Returns the feeder with its taps, capacitors and generators as OpenDSS's own snapshot leaves them."""
    try:
        import opendssdirect
    except ImportError:
        raise InputError(f"{path}: OpenDSS files need an extra: pip install 'te-chain[opendss]'") from None
    engine = opendssdirect.NewContext()
    script = Script(engine, path)
    script.load(path)
    try:
        script.finish()
        solved = Solved(script, path)
        return three_phase_network(solved) if phases == 3 else balanced_equivalent(solved)
    except engine.DSSException as error:
        raise InputError(f"{path}: {str(error).strip().splitlines()[0]}") from error
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        raise InputError(f"{path}: {engine.CktElement.Name()} has a rating or impedance of zero") from error
