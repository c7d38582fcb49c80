"""The public names."""

from h2synth._version import __version__
from h2synth.certificates.check import check_certificate
from h2synth.certificates.gains import Gain
from h2synth.certificates.kinds import CentralizedCertificate, DistributedCertificate
from h2synth.comparison.harness import compare
from h2synth.comparison.table import Attempt, Comparison
from h2synth.conformance.methods import check_method, check_solver
from h2synth.conformance.sets import check_multiplier, check_uncertainty_set
from h2synth.conformance.subsystems import check_subsystem
from h2synth.diagnosis.advice import NoiseLimit, explain_infeasible, largest_noise
from h2synth.diagnosis.data import Diagnosis, SubsystemDiagnosis, diagnose
from h2synth.errors import (
    CertificateError,
    ConformanceError,
    DataWarning,
    H2SynthError,
    InconsistentDataError,
    InputError,
    UnsupportedProgramError,
)
from h2synth.export.writing import export_controller
from h2synth.identification.confidence import ConfidenceSet
from h2synth.loops.norms import H2Norm
from h2synth.methods.analysis import Analysis, analyze
from h2synth.methods.auto import Auto
from h2synth.methods.baseline import LeastSquaresLQR, least_squares_network
from h2synth.methods.centralized import CentralizedBlackBox, CentralizedGrayBox, ModelBased
from h2synth.methods.distributed import DistributedBlackBox, DistributedGrayBox
from h2synth.methods.interface import SynthesisMethod
from h2synth.methods.proposal import Proposal
from h2synth.methods.redesign import redesign
from h2synth.methods.refined import DistributedRefined
from h2synth.methods.structured import Structured
from h2synth.mpi.design import design_with_mpi
from h2synth.multipliers.cone import Cone
from h2synth.multipliers.interface import Multiplier, SumMultiplier
from h2synth.plants.plant import Plant
from h2synth.plants.swing import swing_plant
from h2synth.problems.reading import load_problem
from h2synth.problems.recordings import load_data
from h2synth.problems.writing import save_problem
from h2synth.programs.hook import LMI
from h2synth.programs.program import Program
from h2synth.report.page import write_report
from h2synth.report.plots import plot_comparison, plot_convergence, plot_gain, plot_network, plot_response
from h2synth.results.reading import load_result
from h2synth.results.result import Result
from h2synth.solvers.admm.solver import ADMMSolver
from h2synth.solvers.conic import CVXPYSolver
from h2synth.solvers.interface import Round, Solution, Solver
from h2synth.solvers.paper_admm import PaperADMMSolver
from h2synth.solvers.riccati.solver import RiccatiSolver
from h2synth.subsystems.dataset import Dataset
from h2synth.subsystems.interface import Subsystem
from h2synth.subsystems.kinds import BlackBoxSubsystem, GrayBoxSubsystem, KnownSubsystem, LFTSubsystem
from h2synth.subsystems.lft import LFT
from h2synth.subsystems.network import Network
from h2synth.subsystems.outputs import OutputSubsystem
from h2synth.subsystems.specifications import Specifications
from h2synth.uncertain_models.multipliers import DataMultiplier, PriorMultiplier
from h2synth.uncertainty.cross_covariance import CrossCovarianceBound
from h2synth.uncertainty.hull import ConvexHull
from h2synth.uncertainty.interface import Intersection, UncertaintySet
from h2synth.uncertainty.quadratic import EnergyBound, NormBound, QuadraticBound
from h2synth.uncertainty.samplewise import BoxBound, PerChannelBound, PerSampleBound
from h2synth.uncertainty.structured import BlockDiagonal, IntervalBound, RepeatedScalar
from h2synth.validation.model_check import ModelCheck

__all__ = [
    "LFT",
    "LMI",
    "ADMMSolver",
    "Analysis",
    "Attempt",
    "Auto",
    "BlackBoxSubsystem",
    "BlockDiagonal",
    "BoxBound",
    "CVXPYSolver",
    "CentralizedBlackBox",
    "CentralizedCertificate",
    "CentralizedGrayBox",
    "CertificateError",
    "Comparison",
    "Cone",
    "ConfidenceSet",
    "ConformanceError",
    "ConvexHull",
    "CrossCovarianceBound",
    "DataMultiplier",
    "DataWarning",
    "Dataset",
    "Diagnosis",
    "DistributedBlackBox",
    "DistributedCertificate",
    "DistributedGrayBox",
    "DistributedRefined",
    "EnergyBound",
    "Gain",
    "GrayBoxSubsystem",
    "H2Norm",
    "H2SynthError",
    "InconsistentDataError",
    "InputError",
    "Intersection",
    "IntervalBound",
    "KnownSubsystem",
    "LFTSubsystem",
    "LeastSquaresLQR",
    "ModelBased",
    "ModelCheck",
    "Multiplier",
    "Network",
    "NoiseLimit",
    "NormBound",
    "OutputSubsystem",
    "PaperADMMSolver",
    "PerChannelBound",
    "PerSampleBound",
    "Plant",
    "PriorMultiplier",
    "Program",
    "Proposal",
    "QuadraticBound",
    "RepeatedScalar",
    "Result",
    "RiccatiSolver",
    "Round",
    "Solution",
    "Solver",
    "Specifications",
    "Structured",
    "Subsystem",
    "SubsystemDiagnosis",
    "SumMultiplier",
    "SynthesisMethod",
    "UncertaintySet",
    "UnsupportedProgramError",
    "__version__",
    "analyze",
    "check_certificate",
    "check_method",
    "check_multiplier",
    "check_solver",
    "check_subsystem",
    "check_uncertainty_set",
    "compare",
    "design_with_mpi",
    "diagnose",
    "explain_infeasible",
    "export_controller",
    "largest_noise",
    "least_squares_network",
    "load_data",
    "load_problem",
    "load_result",
    "plot_comparison",
    "plot_convergence",
    "plot_gain",
    "plot_network",
    "plot_response",
    "redesign",
    "save_problem",
    "swing_plant",
    "write_report",
]
