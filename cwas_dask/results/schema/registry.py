"""The registry of result variables: what each one is, its dimensions, and its BIDS name.

To add a variable, give it a row here, or list it in the `variables` of its method's report class. A name has several
rows if methods give it different dimensions, as with ``p`` along nodes and over edges.
"""

from collections.abc import Iterable

from cwas_dask.results.schema.variable import BidsName, Kind, ResultVariable

NODE = ("node",)
EDGE = ("source", "target")
PAIR = ("network", "other_network")
_COMMUNITIES = ("term", "community", "other_community")

# These are saved among the maps, but are not variables of the Dataset.
MASK = "tested"
TABLE = "regions"

_FDR = "Benjamini and Hochberg's false discovery rate"
_WHOLE = "It speaks for the whole cluster, not for each node in it."
_EDGES = "The tests are of connections, and are in edges.tsv."


_NODE_TESTS = (
    ResultVariable(
        "statistic",
        NODE,
        "statistic",
        "The test statistic; larger is more extreme. The report class names it.",
        never_blank=True,
    ),
    ResultVariable(
        "p",
        NODE,
        "p-value",
        "The p-value, not corrected for testing many nodes.",
        bids=BidsName("p", "uncorrected"),
        correction="none",
        never_blank=True,
    ),
    ResultVariable(
        "null_statistic",
        ("node", "draw"),
        "null",
        "The statistic under each draw. Draw 0 is the data.",
        never_blank=True,
    ),
    ResultVariable(
        "null_rank", ("node", "draw"), "null", "How many draws are at least as extreme as each draw.", never_blank=True
    ),
    ResultVariable(
        "neighbours",
        ("node", "neighbour"),
        "other",
        "The numbers of each node's neighbours, padded with -1.",
        never_blank=True,
    ),
    ResultVariable("draws", NODE, "count", "The number of draws behind a refined p-value."),
    ResultVariable(
        "p_variant", NODE, "p-value", "The uncorrected p-value of each kernel and operator in an omnibus test."
    ),
    ResultVariable(
        "score", ("node", "component"), "statistic", "sKPCR's S_k, for the first k components.", never_blank=True
    ),
    ResultVariable("spu", ("node", "power"), "statistic", "The sum of powered scores, for each power."),
    ResultVariable("p_spu", ("node", "power"), "p-value", "The uncorrected p-value of each sum of powered scores."),
    ResultVariable(
        "likelihood_ratio", NODE, "statistic", "The likelihood-ratio statistic of a node's principal components."
    ),
    ResultVariable("dof", NODE, "count", "The degrees of freedom of the likelihood ratio."),
    ResultVariable(
        "p_chi2", NODE, "p-value", "The p-value of the likelihood ratio, from the chi-squared distribution."
    ),
    ResultVariable(
        "r2",
        NODE,
        "effect size",
        "The share of variance explained, in the subjects that were fitted.",
        bids=BidsName("rsquared"),
        never_blank=True,
    ),
    ResultVariable(
        "r_cv",
        NODE,
        "effect size",
        "The correlation of the phenotype with its prediction in held-out subjects.",
        bids=BidsName("r", "crossValidated"),
    ),
    ResultVariable(
        "r_site", ("node", "site"), "effect size", "The correlation at each site, with the pattern fitted to everyone."
    ),
    ResultVariable(
        "r_site_left_out",
        ("node", "site"),
        "effect size",
        "The correlation at each site, with the other sites' pattern.",
    ),
)

_NODE_CORRECTIONS = (
    ResultVariable(
        "p_fdr",
        NODE,
        "p-value",
        f"The p-value, corrected by {_FDR}.",
        bids=BidsName("p", "fdr"),
        correction="FDR",
        never_blank=True,
    ),
    ResultVariable(
        "p_bonferroni",
        NODE,
        "p-value",
        "The p-value, corrected by Bonferroni's bound.",
        bids=BidsName("p", "bonferroni"),
        correction="Bonferroni",
    ),
    ResultVariable(
        "p_fwe_peak",
        NODE,
        "p-value",
        "The p-value, corrected by each draw's largest statistic.",
        bids=BidsName("p", "fwePeak"),
        correction="FWE, peak",
        never_blank=True,
    ),
    ResultVariable(
        "p_fwe_cluster",
        NODE,
        "p-value",
        f"The p-value, corrected by each draw's largest cluster size. {_WHOLE}",
        bids=BidsName("p", "fweCluster"),
        correction="FWE, cluster size",
        of_clusters=True,
        never_blank=True,
    ),
    ResultVariable(
        "p_fwe_mass",
        NODE,
        "p-value",
        f"The p-value, corrected by each draw's largest cluster mass. {_WHOLE}",
        bids=BidsName("p", "fweMass"),
        correction="FWE, cluster mass",
        of_clusters=True,
        never_blank=True,
    ),
    ResultVariable(
        "p_fwe_tfce",
        NODE,
        "p-value",
        "The p-value, corrected by each draw's largest threshold-free cluster enhancement score.",
        bids=BidsName("p", "fweTfce"),
        correction="FWE, TFCE",
        never_blank=True,
    ),
    ResultVariable("tfce", NODE, "statistic", "The threshold-free cluster enhancement score.", never_blank=True),
    ResultVariable(
        "cluster",
        NODE,
        "label",
        "Each cluster's number in clusters.tsv, significant or not.",
        bids=BidsName(desc="clusters", suffix="dseg"),
        of_clusters=True,
    ),
)

_WHOLE_NETWORKS = (
    ResultVariable("network_nodes", ("network",), "count", "The number of nodes in each network."),
    ResultVariable("network_statistic", ("network",), "statistic", "The mean statistic of a network's nodes."),
    ResultVariable("p_network", ("network",), "p-value", "The uncorrected p-value of each network."),
    ResultVariable("p_fwe_network", ("network",), "p-value", "The family-wise p-value of each network."),
    ResultVariable("network_edges", PAIR, "count", "The number of edges between two networks, or within one."),
    ResultVariable("network_t", PAIR, "statistic", "The mean t of those edges."),
    ResultVariable("network_F", PAIR, "statistic", "The mean F of those edges."),
    ResultVariable("p_network", PAIR, "p-value", "The uncorrected p-value of each pair of networks."),
    ResultVariable("p_fwe_network", PAIR, "p-value", "The family-wise p-value of each pair of networks."),
)

_PHEWAS = (
    ResultVariable(
        "p_fdr_within",
        NODE,
        "p-value",
        f"The p-value, corrected by {_FDR} within this phenotype.",
        bids=BidsName("p", "fdrWithin"),
        correction="FDR, within phenotype",
    ),
    ResultVariable("confirmed", NODE, "mask", "Whether the p-value comes from draws, and not from the screen."),
    ResultVariable("n", (), "count", "The number of subjects who have each phenotype."),
    ResultVariable("components", (), "count", "The number of components that each phenotype was tested on."),
)

_BWAS = (
    ResultVariable(
        "ma",
        NODE,
        "count",
        "The number of a node's links past the 5% peak threshold. It is descriptive.",
        bids=BidsName("ma"),
    ),
    ResultVariable(
        "socs",
        NODE,
        "statistic",
        "The sum of z² over a node's links past the 5% peak threshold. It is descriptive.",
        bids=BidsName("socs"),
    ),
    ResultVariable(
        "gtfce",
        NODE,
        "statistic",
        "The threshold-free enhancement of a node's links. It is descriptive.",
        bids=BidsName("gtfce"),
    ),
    ResultVariable(
        "tables", (), "other", "The links and FC clusters of a lazy result, whose numbers are not yet known."
    ),
    ResultVariable("link_phenotype", ("link",), "label", "The phenotype that a link was found for."),
    ResultVariable("link_node1", ("link",), "label", "The node at a link's first end."),
    ResultVariable("link_node2", ("link",), "label", "The node at a link's second end."),
    ResultVariable("link_z", ("link",), "statistic", "A link's signed z."),
    ResultVariable("link_cluster", ("link",), "label", "The number of a link's FC cluster."),
    ResultVariable("link_p_fwe_peak", ("link",), "p-value", "A link's parametric family-wise p-value."),
    ResultVariable("link_p_fwe_peak_permutation", ("link",), "p-value", "The same, from permutations."),
    ResultVariable("link_r", ("link",), "effect size", "A link's partial correlation with the phenotype."),
    ResultVariable("link_r_low", ("link",), "effect size", "The lower end of its confidence interval."),
    ResultVariable("link_r_high", ("link",), "effect size", "The upper end of its confidence interval."),
    ResultVariable("fc_cluster_phenotype", ("fc_cluster",), "label", "The phenotype that a cluster was found for."),
    ResultVariable("fc_cluster_cluster", ("fc_cluster",), "label", "An FC cluster's number, from 1 for the largest."),
    ResultVariable("fc_cluster_size", ("fc_cluster",), "count", "The number of its links."),
    ResultVariable("fc_cluster_size1", ("fc_cluster",), "count", "The number of nodes at its first end."),
    ResultVariable("fc_cluster_size2", ("fc_cluster",), "count", "The number of nodes at its second end."),
    ResultVariable("fc_cluster_node1", ("fc_cluster",), "label", "The first node of its peak link."),
    ResultVariable("fc_cluster_node2", ("fc_cluster",), "label", "The second node of its peak link."),
    ResultVariable("fc_cluster_peak_z", ("fc_cluster",), "statistic", "The signed z of its peak link."),
    ResultVariable("fc_cluster_peak_r", ("fc_cluster",), "effect size", "The partial correlation of its peak link."),
    ResultVariable("fc_cluster_p_cluster", ("fc_cluster",), "p-value", "The uncorrected p-value of its size."),
    ResultVariable("fc_cluster_p_fwe_cluster", ("fc_cluster",), "p-value", "The parametric family-wise p of its size."),
    ResultVariable("fc_cluster_p_fwe_cluster_permutation", ("fc_cluster",), "p-value", "The same, from permutations."),
    ResultVariable("fc_cluster_p_fwe_peak", ("fc_cluster",), "p-value", "The parametric family-wise p of its peak."),
    ResultVariable("fc_cluster_p_fwe_peak_permutation", ("fc_cluster",), "p-value", "The same, from permutations."),
)

# For the findings of BWAS, the GLM and NBS.
_FINDINGS_BY_SITE = (
    ResultVariable("finding_name", ("finding",), "label", "What each finding is, or blank after the last."),
    ResultVariable(
        "finding_r", ("finding",), "effect size", "Its partial correlation with the phenotype, in everyone."
    ),
    ResultVariable("site_r", ("finding", "site"), "effect size", "The same, within each site."),
    ResultVariable("site_n", ("site",), "count", "The number of subjects at each site."),
)

_PARCELS = (
    ResultVariable(
        "parcel",
        NODE,
        "label",
        "Each node's parcel, from 1; 0 for none.",
        bids=BidsName(desc="parcels", suffix="dseg"),
        shared=True,
    ),
    ResultVariable("parcel_name", ("number",), "label", "The name of each parcel of a parcellation."),
    ResultVariable(
        "parcel_name", ("source",), "label", "The name of each parcel, where edges were tested at several resolutions."
    ),
    ResultVariable("stability", NODE, "other", "Each node's stability in its parcel.", bids=BidsName("stability")),
    ResultVariable("selected", (), "mask", "Whether a resolution is among those to analyse."),
)

# For the GLM and NBS.
_EDGE_TESTS = (
    ResultVariable("t", EDGE, "statistic", "Each edge's t, for a phenotype of one column."),
    ResultVariable("F", EDGE, "statistic", "Each edge's F, for a phenotype of several columns."),
    ResultVariable("effect", EDGE, "effect size", "The change in connectivity, per unit or between levels."),
    ResultVariable("r", EDGE, "effect size", "The partial correlation with the phenotype."),
    ResultVariable("r_low", EDGE, "effect size", "The lower end of its confidence interval."),
    ResultVariable("r_high", EDGE, "effect size", "The upper end of its confidence interval."),
    ResultVariable("p", EDGE, "p-value", "Each edge's uncorrected p-value."),
    ResultVariable("p_fdr", EDGE, "p-value", f"The p-value, corrected by {_FDR}."),
    ResultVariable("p_fwe_peak", EDGE, "p-value", "The p-value, corrected by each draw's most extreme edge."),
    ResultVariable("p_normality", EDGE, "p-value", "The p-value of a test that the residuals are normal."),
    ResultVariable("p_homoscedasticity", EDGE, "p-value", "The p-value of White's test of equal variance."),
    ResultVariable("p_fwe", EDGE, "p-value", "The family-wise p-value of an edge's subnetwork, or of its score."),
    ResultVariable("excess", EDGE, "statistic", "How far an edge passes the threshold."),
    ResultVariable("tfce", EDGE, "statistic", "An edge's threshold-free score."),
    ResultVariable("cluster", EDGE, "label", "The number of an edge's subnetwork; 0 for none."),
    ResultVariable("p_omnibus", (), "p-value", "The p-value of the mean share of discoveries over the resolutions."),
    ResultVariable("discoveries", (), "other", "The share of the connections that pass the FDR."),
    ResultVariable(
        "degree",
        NODE,
        "count",
        f"The number of a parcel's connections that the method picked out. {_EDGES}",
        bids=BidsName("degree"),
    ),
    ResultVariable(
        "discovery_rate",
        NODE,
        "other",
        f"The share of a parcel's connections that pass the FDR. {_EDGES}",
        bids=BidsName("discoveryRate"),
    ),
    ResultVariable("seed", NODE, "mask", "1 in the seed of the seed maps.", bids=BidsName(desc="seed", suffix="mask")),
    ResultVariable(
        "seed_t",
        NODE,
        "statistic",
        f"The t of each parcel's connection with the seed. {_EDGES}",
        bids=BidsName("t", "seed"),
    ),
    ResultVariable(
        "seed_F",
        NODE,
        "statistic",
        f"The F of each parcel's connection with the seed. {_EDGES}",
        bids=BidsName("F", "seed"),
    ),
    ResultVariable(
        "p_fdr_seed",
        NODE,
        "p-value",
        f"The p of each parcel's connection with the seed, corrected by {_FDR}.",
        bids=BidsName("p", "fdrSeed"),
        correction="FDR",
    ),
)

# taSPU's single tests differ in their power, and taNBS's in their percentile.
_TRIPLY_ADAPTIVE = (
    ResultVariable("p", (), "p-value", "The p-value of the whole network."),
    ResultVariable("p_fwe", (), "p-value", "The same, corrected across phenotypes."),
    ResultVariable(
        "p_doubly", ("association",), "p-value", "The p-value over all single tests of one kind of association."
    ),
    ResultVariable("p_adaptive", ("association", "power"), "p-value", "The p-value over the densities."),
    ResultVariable("p_single", ("association", "density", "power"), "p-value", "Each single test's p-value."),
    ResultVariable("best", ("association", "density", "power"), "mask", "True for the best single test."),
    ResultVariable("p_adaptive", ("association", "percentile"), "p-value", "The p-value over the densities."),
    ResultVariable("p_single", ("association", "density", "percentile"), "p-value", "Each single test's p-value."),
    ResultVariable("best", ("association", "density", "percentile"), "mask", "True for the best single test."),
    ResultVariable("score", EDGE, "statistic", "Each edge's score in the best single test."),
    ResultVariable("density_reached", ("density",), "other", "The density that the subjects' networks reached."),
    ResultVariable("penalty", ("density",), "other", "The graphical lasso's penalty."),
)

_MSNR = (
    ResultVariable("gamma", _COMMUNITIES, "effect size", "Each term's effect between two communities."),
    ResultVariable("community_t", _COMMUNITIES, "statistic", "The t of the mean edge between two communities."),
    ResultVariable("community_p_fdr", _COMMUNITIES, "p-value", f"Its p-value, corrected by {_FDR}."),
    ResultVariable("t", ("term", "source", "target"), "statistic", "Each term's t in a model of single edges."),
    ResultVariable("p_fdr", ("term", "source", "target"), "p-value", f"Its p-value, corrected by {_FDR}."),
    ResultVariable("theta", EDGE, "other", "The low-rank mean network."),
    ResultVariable("rank", (), "count", "The rank of the mean network."),
    ResultVariable("lambda1", (), "other", "The penalty on the mean network's nuclear norm."),
    ResultVariable("lambda2", (), "other", "The penalty on the effects' absolute values."),
    ResultVariable("grid_lambda1", ("round", "step1"), "other", "The values of lambda1 that were tried."),
    ResultVariable("grid_lambda2", ("round", "step2"), "other", "The values of lambda2 that were tried."),
    ResultVariable(
        "grid_error", ("round", "step1", "step2"), "other", "The cross-validated error of each pair of them."
    ),
    ResultVariable("error", ("model",), "statistic", "Each model's error in the held-out subjects."),
    ResultVariable("permuted_error", ("permutation",), "statistic", "MSNR's held-out error under each permutation."),
    ResultVariable("held_out", ("subject",), "mask", "Whether a subject was held out."),
    ResultVariable("source_community", ("source",), "label", "Each parcel's community."),
)

_META_ANALYSIS = (
    ResultVariable("dice", ("map", "other_map"), "other", "The Dice overlap of two thresholded maps."),
    ResultVariable(
        "split_half", ("split", "threshold"), "other", "The Dice overlap of two random halves of the sites."
    ),
)

_FOLLOW_UP = (
    ResultVariable(
        "effect",
        NODE,
        "effect size",
        "The change in connectivity with the seed, for this contrast.",
        bids=BidsName("effect", "descriptive"),
    ),
    ResultVariable(
        "t", NODE, "statistic", "The t of each node's connection with the seed.", bids=BidsName("t", "descriptive")
    ),
    ResultVariable("mean_z", NODE, "other", "The subjects' mean Fisher z with the seed."),
    ResultVariable("mean_r", NODE, "other", "The subjects' mean correlation with the seed."),
)

# Each FC cluster's map has its number after a hyphen, as in fc_cluster-2.
_SAVED_BESIDE = (
    ResultVariable(
        MASK,
        NODE,
        "mask",
        "1 at each node that the result holds.",
        bids=BidsName(desc="analysis", suffix="mask"),
        shared=True,
    ),
    ResultVariable(
        TABLE,
        NODE,
        "other",
        "A row for each region, and a column for each of its values.",
        bids=BidsName(desc="regions"),
    ),
    ResultVariable(
        "fc_cluster",
        NODE,
        "label",
        "A significant cluster of fc_clusters.tsv: 1 at one end, 2 at the other, 3 at both.",
        bids=BidsName(desc="fcCluster", suffix="dseg"),
    ),
)

VARIABLES = (
    *_NODE_TESTS,
    *_NODE_CORRECTIONS,
    *_WHOLE_NETWORKS,
    *_PHEWAS,
    *_BWAS,
    *_FINDINGS_BY_SITE,
    *_PARCELS,
    *_EDGE_TESTS,
    *_TRIPLY_ADAPTIVE,
    *_MSNR,
    *_META_ANALYSIS,
    *_FOLLOW_UP,
    *_SAVED_BESIDE,
)

NULLS = frozenset(variable.name for variable in VARIABLES if variable.kind == "null")


def rows_named(name: str, declared: Iterable[ResultVariable] = ()) -> list[ResultVariable]:
    """Every row with this name. Those `declared` by a report class come first."""
    return [variable for variable in (*declared, *VARIABLES) if variable.name == name]


def node_variable(name: str, declared: Iterable[ResultVariable] = ()) -> ResultVariable:
    """The row for a variable along `node`.

    A user may add a variable to a result before saving it, and that has no row. It is taken for a p-value if its name
    begins with ``p_``, since a map of p-values with a background of 0 would look significant there.
    """
    for variable in rows_named(name, declared):
        if "node" in variable.dims:
            return variable
    kind: Kind = "p-value" if name.startswith("p_") else "other"
    return ResultVariable(name, NODE, kind, "A variable that the user added.")
