# The public names. Editors and type checkers read this file, and so does `lazy_loader` at run time.

from . import plot as plot
from .api.edge_functions import glm as glm
from .api.edge_functions import nbs as nbs
from .api.linkwise_functions import bwas as bwas
from .api.nodewise_functions import aspu as aspu
from .api.nodewise_functions import bwas_voxel as bwas_voxel
from .api.nodewise_functions import lskm as lskm
from .api.nodewise_functions import mdmr as mdmr
from .api.skpcr_functions import phewas as phewas
from .api.skpcr_functions import skpcr as skpcr
from .api.whole_network_functions import msnr as msnr
from .api.whole_network_functions import tanbs as tanbs
from .api.whole_network_functions import taspu as taspu
from .cohort.cohort import Cohort as Cohort
from .cohort.cohort import open_cohort as open_cohort
from .cohort.ingestion.ingest import ingest as ingest
from .correction.correct import correct as correct
from .design.design import Design as Design
from .errors import CwasWarning as CwasWarning
from .errors import InputError as InputError
from .meta_analysis.meta import meta as meta
from .meta_analysis.overlap import dice as dice
from .meta_analysis.overlap import split_half as split_half
from .methods.linkwise.bwas.link_tables import fc_clusters as fc_clusters
from .methods.linkwise.bwas.link_tables import links as links
from .node_analysis.components import components as components
from .parcellation.parcellate import parcellate as parcellate
from .planning.planner import plan as plan
from .planning.power import power as power
from .quality.qc_files import qc as qc
from .report.page import write_report as write_report
from .report.summary import summary as summary
from .results.cluster_table import clusters as clusters
from .saving import save as save
from .saving import save_all as save_all
from .seed_maps.connectivity import connectivity as connectivity
from .seed_maps.follow_up import follow_up as follow_up
from .simulate.scans import simulate_cohort as simulate_cohort

__version__: str
