"""The tables of the papers whose algorithms jcopt has."""

from jcopt.studies.papers import bansal2013, hu2013, jia2012, sun2016

_STUDIES = [study for paper in (hu2013, jia2012, sun2016, bansal2013) for study in paper.studies()]
TABLES = {study.name: study for study in sorted(_STUDIES, key=lambda study: study.name.endswith("readings"))}
