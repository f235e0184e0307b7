"""This module offers two methods of `Channel` as functions."""

from sadmm_flwr.studies.channel import Channel

with_job = Channel.with_job
with_sites = Channel.with_sites
