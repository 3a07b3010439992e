"""Queues with several customer classes, served in order of arrival or by priority."""
