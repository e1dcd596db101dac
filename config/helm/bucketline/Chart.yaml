apiVersion: v2
name: bucketline
description: Put the same data on many pods, each drawing only a share from the source
type: application
version: 0.2.0
appVersion: "0.2.0"
kubeVersion: ">=1.31.0-0"
