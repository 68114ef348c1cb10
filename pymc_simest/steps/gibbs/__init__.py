"""Gibbs samplers with data augmentation."""
