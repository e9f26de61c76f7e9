"""The record of the deployments, in memory or in a file from which a run resumes."""
